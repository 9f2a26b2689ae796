"""How large an input may be. Each limit lies well above real use, and is stated in docs/formats.md."""

MAX_FILE_BYTES = 256 * 2**20
"""Also bounds what a compressed file (.mat, .xlsx) unpacks to. The 82,000-bus USA case has 22 MiB."""
MAX_CGMES_BYTES, MAX_CGMES_FILES = 2**30, 1000
"""Of a CGMES model, unpacked."""
MAX_BUSES = 500_000
MAX_ROWS = 2_000_000
MAX_CELLS = 50_000_000
"""Rows and cells of one matrix or table, and lines and numbers of a case file."""
MAX_LINE_CHARACTERS = 10_000
"""Of a record in a RAW file, and of a text in a .m file."""
MAX_TOKENS = 2_000_000
"""Of a .m file, where a row of plain numbers counts as about three. The 82,000-bus case has 540,000."""
MAX_JSON_LISTS = 5_000_000
MAX_NESTING = 32
"""Of brackets and blocks in a .m file, and of lists and objects in JSON."""
MAX_ERRORS = 1000
"""A reader stops after this many, since the file is then not what it was taken for."""
