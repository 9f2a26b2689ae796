"""The grid, its operating point, and the checks on both."""
