"""pandapower nets and their JSON files. The `pandapower` extra does the conversion to per unit."""
