"""From a window to its result, under any market design."""
