"""A sheet of raw cells: its headers, and what one cell can hold."""
