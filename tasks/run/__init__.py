"""Clearing one interval after another under a label."""
