"""Writes docs/how-it-works/paper.md from a run of the paper's three cases: python -m docs.paper_page"""
