"""Numbers and names as people read them."""

import math
import numbers
import unicodedata

from pflow_jax.estimate import Estimate
from pflow_jax.report.content import Cell, Document


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs") and c != "\n" else c for c in text
    )


def show_estimate(estimate: Estimate) -> str:
    """Round to two digits of the error: `1270 ± 43`, `(7.542 ± 0.075)e-3`."""
    value, stderr = map(float, estimate)
    if not math.isfinite(value):
        return "–"
    if not 0 < stderr < math.inf:
        return f"{value:.7g}" if stderr == 0 else f"{value:.4g} ± ?"
    size = math.floor(math.log10(max(abs(value), stderr)))
    last = max(math.floor(math.log10(stderr)) - 1, size - 9)
    if -2 <= size < 7:
        return " ± ".join(f"{round(x, -last):z.{max(-last, 0)}f}" for x in (value, stderr))
    return "({:z.{d}f} ± {:.{d}f})e{}".format(value / 10**size, stderr / 10**size, size, d=size - last)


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
