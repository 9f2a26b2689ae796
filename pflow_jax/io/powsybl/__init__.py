"""CGMES, XIIDM and UCTE-DEF. The `powsybl` extra parses them, and its tables are converted here."""
