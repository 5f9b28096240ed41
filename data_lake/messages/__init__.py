"""What passes between the market and a provider: its folder, and the documents that are put there."""
