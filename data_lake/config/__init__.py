"""What market.toml may say, and how it is read."""
