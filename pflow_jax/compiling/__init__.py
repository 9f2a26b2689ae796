"""Compiled programs, kept in memory and on disk. docs/architecture.md has the design."""

import time

IMPORTED_AT = time.time()
