"""From a file's bytes to text, and the wording of what cannot be read."""
