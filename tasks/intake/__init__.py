"""Reading a market's sources, validating them and storing them."""
