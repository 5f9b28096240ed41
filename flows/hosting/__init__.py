"""Where flows run, and how they report: Prefect's server, progress and artifacts."""
