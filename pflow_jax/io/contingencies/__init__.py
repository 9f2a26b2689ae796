"""Contingency lists. Every format becomes names, each with the elements that are out together."""
