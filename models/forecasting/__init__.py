"""Estimators: the DSOs' shares, forecast errors and scenarios."""
