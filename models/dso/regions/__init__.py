"""The search of a block with too many patterns to list: branch and bound on what its bids are worth to the DSO."""
