"""The ways to solve a linearised window."""
