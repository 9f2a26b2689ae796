"""Numbers and names as people read them."""

import math
import numbers
import statistics
import unicodedata
from collections.abc import Sequence

from pflow_jax.estimate import Estimate
from pflow_jax.report.content import Cell, Document, Table

_MOST_DIGITS, _LEADING_ROWS = 6, 10
_NEGLIGIBLE, _LEAST_PLAIN, _MOST_PLAIN = 1e-6, 1e-4, 1e9


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs") and c != "\n" else c for c in text
    )


def rounded(value: float, digits: int) -> str:
    """Return so many significant digits, for a sentence: `1,180`, `0.00754`, `6.1e-9`."""
    if not value or not math.isfinite(value):
        return f"{value:zg}"
    value = float(f"{value:.{digits - 1}e}")
    if not _LEAST_PLAIN <= abs(value) < _MOST_PLAIN:
        return _scientific(value, digits)
    return f"{value:,.{max(digits - 1 - _size(value), 0)}f}"


def show_estimate(estimate: Estimate, scientific: bool | None = None) -> str:
    """Round to two digits of the error, and to six of the value at most: `1270 ± 43`, `7.54e-9 ± 7.5e-10`."""
    value, stderr = map(float, estimate)
    if not math.isfinite(value):
        return "–"
    if not 0 < stderr < math.inf:
        exact = _scientific(value, 4) if scientific and value else f"{value:.7g}"
        return exact if stderr == 0 else f"{value:.4g} ± ?"
    largest = max(abs(value), stderr)
    last = max(_size(float(f"{stderr:.1e}")) - 1, _size(largest) + 1 - _MOST_DIGITS)
    value, stderr = round(value, -last), max(round(stderr, -last), 10.0**last)
    if scientific is None:
        scientific = not _LEAST_PLAIN <= largest < _MOST_PLAIN
    if scientific:
        return " ± ".join(_scientific(x, _size(x) + 1 - last) if x else "0" for x in (value, stderr))
    return " ± ".join(f"{x:z.{max(-last, 0)}f}" for x in (value, stderr))


def _size(value: float) -> int:
    return int(f"{value:e}".partition("e")[2])


def _scientific(value: float, digits: int) -> str:
    mantissa, _, exponent = f"{value:.{max(digits, 1) - 1}e}".partition("e")
    return f"{mantissa}e{int(exponent)}"


def show_rows(table: Table) -> list[list[str]]:
    return list(map(list, zip(*map(_show_column, zip(*table.rows, strict=True)), strict=True)))


def _show_column(cells: Sequence[Cell]) -> list[str]:
    """Give a column one notation, and pad its numbers on the right so that their decimal points line up."""
    sizes = [max(abs(x.value), x.stderr) if isinstance(x, Estimate) else 0 for x in cells]
    leading = [size for size in sizes[:_LEADING_ROWS] if 0 < size < math.inf] or [1]
    are_small = statistics.median(leading) < _LEAST_PLAIN
    # Beside large values, a negligible one takes an exponent alone.
    shown = [
        show_estimate(x, are_small or not _NEGLIGIBLE <= size < _MOST_PLAIN)
        if isinstance(x, Estimate)
        else show_cell(x)
        for x, size in zip(cells, sizes, strict=True)
    ]
    if is_text(cells):
        return shown
    tails = [len(text.lstrip("-0123456789")) * (text != "–") for text in shown]
    return [text + " " * (max(tails) - tail) for text, tail in zip(shown, tails, strict=True)]


def is_text(cells: Sequence[Cell]) -> bool:
    return any(isinstance(cell, str | bool) for cell in cells)


def show_cell(cell: Cell) -> str:
    if isinstance(cell, Estimate):
        return show_estimate(cell)
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, numbers.Integral):
        return str(cell)
    if isinstance(cell, float) and not math.isnan(cell):
        return f"{cell:z.6g}"
    return printable(cell) if isinstance(cell, str) else "–"


def heading(document: Document) -> str:
    return printable(
        document["title"] or f"{document['kind'].capitalize()} study of {document['study']['case']}"
    )


def cost(document: Document) -> str:
    seconds, workers = document["seconds"], document["workers"]
    sampled = f", seed {document['seed']}. Each ± is one standard error" if "seed" in document else ""
    return (
        f"{document.get('evaluations', 0):,} evaluations in {seconds['total']:.1f} s "
        f"({seconds['compile']:.1f} s compiling){f' on {workers} workers' if workers > 1 else ''}{sampled}."
    )
