"""Margins for forecast error: what each limit is exposed to, the margin that it needs, and clearing with them."""
