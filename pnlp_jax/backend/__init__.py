"""JAX plumbing: compiled kernels, fusion, devices, pytrees, progress."""
