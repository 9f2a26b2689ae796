"""The computation of a sweep: one study at several values of its keys, on common random numbers."""
