"""The points of a finished atlas over given parameters."""
