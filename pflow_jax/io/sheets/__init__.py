"""Tables as people save them, in CSV or xlsx: the cells, and the numbers and times that they spell."""
