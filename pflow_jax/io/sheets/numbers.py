"""Numbers in any common spelling. `1,234` and `1.234` are read as the cells around them show."""

import math
import re
from collections.abc import Iterable
from typing import Literal

DecimalMark = Literal[".", ","]

UNSAVED = "a formula with no saved result"
"""Stands in a workbook's cell for such a formula."""
HOW_TO_SAVE = "open the workbook in a spreadsheet program, let it calculate, and save it"

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_GROUP_MARKS: dict[DecimalMark, str] = {".": ",", ",": "."}
_PATTERNS: dict[DecimalMark, re.Pattern[str]] = {
    mark: re.compile(
        rf"([-+]?(?:[1-9][0-9]{{0,2}}(?:[ '{group}][0-9]{{3}})++|[0-9]++|(?=[{mark}][0-9]))"
        rf"(?:[{mark}][0-9]*+)?)"
        r"(?:[eE]([-+]?[0-9]{1,4}))? ?(%?)"
    )
    for mark, group in _GROUP_MARKS.items()
}
_GROUPING = re.compile(r"[ '.,]")


class Percent(float):
    """A number that was written with a percent sign. Its value is the fraction: 8% is 0.08."""


def readings(text: str) -> dict[DecimalMark, float]:
    """Return the number that `text` spells under each decimal mark that fits it."""
    text, found = text.translate(_SPELLINGS), {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            whole, _, fraction = match[1].partition(mark)
            # Shifting the exponent, unlike dividing by 100, makes 8.3% the very float that 0.083 is.
            value = float(f"{_GROUPING.sub('', whole)}.{fraction}e{int(match[2] or 0) - 2 * bool(match[3])}")
            if math.isfinite(value):
                found[mark] = Percent(value) if match[3] else value
    return found


def decimal_mark(cells: Iterable[object]) -> DecimalMark | None:
    """Return the mark of the first cell that can be read in only one way."""
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell) and len(found := readings(cell)) == 1:
            return next(iter(found))
    return None


def to_number(cell: object, mark: DecimalMark | None) -> float:
    """Return a cell's finite number, or raise a `ValueError` whose message follows the cell's value."""
    if isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < 1e300:
        return cell if isinstance(cell, float) else float(cell)
    found = readings(cell.strip()) if isinstance(cell, str) else {}
    if not found:
        raise ValueError(f"cannot be read; {HOW_TO_SAVE}" if cell == UNSAVED else "is not a number")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if mark is None:
        low, high = sorted(found.values())
        raise ValueError(
            f"may mean {low:g} or {high:g}; write it without a thousands separator, or add a decimal"
        )
    return found[mark]
