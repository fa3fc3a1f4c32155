"""One local minimiser, and its derivatives."""
