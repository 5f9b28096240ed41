"""The TSO's problem over a window, as arrays."""
