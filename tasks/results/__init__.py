"""A cleared window as rows of the lake."""
