"""`kind = "risk"`: how likely each event is, how far it goes, and what drives it."""
