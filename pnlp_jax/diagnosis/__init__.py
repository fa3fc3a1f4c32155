"""One solve, recorded, and what went wrong in it."""
