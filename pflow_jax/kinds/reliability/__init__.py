"""Composite reliability: loss of load from generation and network together."""
