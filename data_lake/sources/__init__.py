"""Getting a source's bytes, from a folder or a URL."""
