"""One feeder in one period: its limits as rows in the bids, and what its DSO buys."""
