"""From what users hold to checked arrays: arguments, labels, time, and diagnostics."""
