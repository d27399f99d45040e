"""The kernels in the pure standard, and a module for each array library that overrides some."""
