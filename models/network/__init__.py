"""Grids, and their power flows."""
