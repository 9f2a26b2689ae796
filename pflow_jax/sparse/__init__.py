"""Sparse block matrices of one pattern, many at a time. Knows no power systems."""
