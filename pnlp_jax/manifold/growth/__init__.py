"""Grow the skeleton of an atlas: its grid, its front of edges, and their refinement."""
