"""ANAREDE .pwf files."""
