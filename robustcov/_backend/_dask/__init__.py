"""Dask: the kernels as graphs of tasks on NumPy chunks."""
