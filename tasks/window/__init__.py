"""Assembling a window from what was known at its gate closure."""
