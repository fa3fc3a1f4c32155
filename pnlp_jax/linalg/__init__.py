"""Matrices, and symmetric linear systems: factorise, solve, count the inertia."""
