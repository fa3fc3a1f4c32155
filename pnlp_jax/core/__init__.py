"""The optimality system, its scales and tolerances, and the types of results."""
