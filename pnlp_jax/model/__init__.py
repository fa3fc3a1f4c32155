"""From the user's functions to flat vectors, sparsity patterns and derivatives."""
