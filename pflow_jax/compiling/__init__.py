"""Compiled programs, kept in memory and on disk. docs/architecture.md has the design."""
