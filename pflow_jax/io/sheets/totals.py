"""Tell the rows that sum a table up from those that hold its data."""

import collections
import functools
import re
from collections.abc import Sequence

import numpy as np

from pflow_jax.io.sheets.sheet import Sheet, words
from pflow_jax.io.sheets.times import is_time
from pflow_jax.network.tables import Ints

_TOTAL = "(?:sub)?totals?|totale|totaal|totales|totais|sum|soma|suma|summe|somme|gesamt"
_QUALIFIER = "grand|sub|system|overall|annual|year|fleet|all|of|units|installed|capacity|energy|geral|mwh?"
_TOTAL_LABEL = re.compile(f"(?:(?:{_QUALIFIER}) )*(?:{_TOTAL})(?: (?:{_QUALIFIER}))*")
_STATISTIC = "average|avg|mean|max|maximum|min|minimum|peak"
_MAY_SUM_UP = re.compile(rf"(?<![a-z])(?:{_TOTAL}|{_STATISTIC})(?![a-z])", re.IGNORECASE)
_FOOT_ROWS = 8
# Summing the rows above each label takes a time that goes with the square of their number.
_LONGEST_GROUPED = 20_000
# A sum that is this many times the largest of its terms is no coincidence.
_CLEAR_EXCESS = 5


def drop_totals(sheet: Sheet, quantities: Sequence[int], is_series: bool = False) -> list[str]:
    """Take such rows out of the sheet, and return a warning that names them.

    A row goes if its label is just `Total` or the like. One such as `North total`, or a last row with no
    label, goes only if its `quantities` are the sums of those above.
    """
    table, warnings = _Table(sheet, quantities, is_series), []
    found = table.labelled()
    kept = np.delete(np.arange(len(sheet.rows)), list(found))
    last, above = int(kept[-1]) if kept.size else 0, kept[:-1]
    if (
        len(above) > 1
        and not any(map(is_time, sheet.rows[last].cells))
        and table.sums(last, above, quantities)
    ):
        numeric = [column for column in range(len(sheet.header)) if not np.isnan(table.values(column)[last])]
        sums_all = table.sums(last, above, numeric)
        outweighs = table.outweighs(last, above)
        if sums_all and (outweighs or table.lacks_label(last, above)):
            found.add(last)
        elif outweighs or (sums_all and len(numeric) > 2):
            warnings.append(
                f"In {sheet.name}, {sheet.place(sheet.lines[last])} is the sum of the rows above and is read "
                "as data; if it is their total, remove it."
            )
    if 0 < len(found) < len(sheet.rows):
        places = sheet.places([sheet.rows[at].line for at in sorted(found)])
        warnings.append(f"In {sheet.name}, the totals at {places} are not data, and are left out.")
        sheet.drop(found)
    return warnings


class _Table:
    def __init__(self, sheet: Sheet, quantities: Sequence[int], is_series: bool) -> None:
        self._sheet, self._quantities, self._is_series = sheet, quantities, is_series
        self.values = functools.cache(sheet.values)
        self._text_columns = [c for c in range(len(sheet.header)) if sheet.plain_numbers(c) is None]

    def labelled(self) -> set[int]:
        found: set[int] = set()
        for cells in map(self._sheet.column, self._text_columns):
            counts = collections.Counter(cell for cell in cells if isinstance(cell, str) and cell[:1] > "9")
            # A word that most rows have is a category, such as a region called Total.
            labels = {
                cell: " ".join(words(cell[:100]))
                for cell, count in counts.items()
                if 2 * count <= len(cells) and _MAY_SUM_UP.search(cell)
            }
            has_foot = self._is_series and (cells[0] not in counts or is_time(cells[0]))
            for at, cell in enumerate(cells if labels else ()):
                if isinstance(cell, str) and (label := labels.get(cell)):
                    is_statistic = (
                        has_foot and at >= len(cells) - _FOOT_ROWS and re.fullmatch(_STATISTIC, label)
                    )
                    is_total = _TOTAL_LABEL.fullmatch(label) and self._first_word(at) == cell
                    if is_total or is_statistic or self._closes_group(at, label, found):
                        found.add(at)
        return found

    def sums(self, at: int, rows: Ints, columns: Sequence[int]) -> bool:
        """A total may be rounded."""
        each = map(self.values, columns)
        return bool(len(rows) and columns) and all(np.isclose(x[at], x[rows].sum(), 1e-3, 0) for x in each)

    def lacks_label(self, at: int, above: Ints) -> bool:
        blank = (self._sheet.column(c) for c in self._text_columns if self._sheet.rows[at].cells[c] == "")
        return any(all(cells[row] != "" for row in above) for cells in blank)

    def outweighs(self, at: int, above: Ints) -> bool:
        each = map(self.values, self._quantities)
        return any(abs(x[at]) > _CLEAR_EXCESS * np.abs(x[above]).max() > 0 for x in each)

    def _first_word(self, at: int) -> str:
        """A row's label comes first. A later `Total` may be an owner's name."""
        return next(x for x in self._sheet.rows[at].cells if isinstance(x, str) and x[:1] > "9")

    def _closes_group(self, at: int, label: str, totals: set[int]) -> bool:
        """A subtotal sums the rows since the last one, and a grand total all the rows of data."""
        if at > _LONGEST_GROUPED or not re.search(rf"\b(?:{_TOTAL})\b", label):
            return False
        earlier = [row for row in totals if row < at]
        groups = np.arange(max(earlier, default=-1) + 1, at), np.delete(np.arange(at), earlier)
        return any(self.sums(at, rows, self._quantities) for rows in groups)
