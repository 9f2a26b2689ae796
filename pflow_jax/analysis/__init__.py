"""One module or folder per kind of study, and the scenario model that they share."""
