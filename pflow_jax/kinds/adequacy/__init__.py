"""Generation adequacy: can the units, wherever they stand, cover the load?"""
