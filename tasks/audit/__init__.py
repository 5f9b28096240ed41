"""Looking at a market without changing it."""
