"""From a fitted model to a named table. This layer only calls the functions on arrays."""
