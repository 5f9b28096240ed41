"""The lake on disk: inputs, results and checks, the views over them, and its format."""
