"""The grids as the page draws them: where each bus goes, and its state in each interval."""
