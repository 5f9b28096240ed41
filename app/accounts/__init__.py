"""Statements, and why a bid was taken or left."""
