"""Random inputs, and their tilted forms. Knows no buses."""
