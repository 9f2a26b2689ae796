"""Probabilistic voltage stability: how likely a collapse is, and which buses and outages are behind it."""
