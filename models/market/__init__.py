"""What a window is cleared from, and what clearing it gives."""
