"""Contingency analysis: one power flow for each listed outage, with nothing random."""
