"""From a file's bytes to text or an XML tree, and the wording of what cannot be read."""
