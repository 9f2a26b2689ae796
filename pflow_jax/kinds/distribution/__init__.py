"""Whole distributions of voltages and flows: by sampling, or by the classical quick methods."""
