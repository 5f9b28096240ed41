"""Predicting the DSOs and the weather before a window is cleared, and checking the result against measurements."""
