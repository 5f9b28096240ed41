"""Bundles: files that each hold a day's or a month's small parts of one input table."""
