"""From a fitted model to a named table."""
