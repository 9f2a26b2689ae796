"""The order in which a built-in system's stations are loaded, where its units are not listed that way."""

STATIONS_BY_MERIT = {"rts79": (12, 10, 11, 14, 8, 9, 13, 2, 4, 5, 7, 1, 3, 6)}
"""As in Castro (2017), section 4.4."""
