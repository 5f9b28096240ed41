"""Tabular files, and the rules that turn any sheet into one of our tables."""
