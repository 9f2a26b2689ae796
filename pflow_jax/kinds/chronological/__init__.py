"""Adequacy hour by hour: storage, ties between areas, the lengths of events, and capacity credit."""
