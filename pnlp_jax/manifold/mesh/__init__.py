"""From the skeleton to a simplicial complex."""
