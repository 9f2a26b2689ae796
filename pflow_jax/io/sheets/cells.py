"""Read the cells of a CSV file or of a workbook's sheets."""

import collections
import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pflow_jax.errors import InputError
from pflow_jax.io.limits import MAX_CELLS, MAX_FILE_BYTES, MAX_ROWS
from pflow_jax.io.sheets.numbers import UNSAVED, DecimalMark, Percent, readings
from pflow_jax.io.text import decode, read_bytes

ZIP_MARK = b"PK\x03\x04"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_EXCEL_ROWS = 2**20
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**22
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[^\n\w]*\n', re.IGNORECASE)
_NO_DELIMITER = "\x1f"
# Full-width characters become ASCII, and zero-width ones are dropped.
_LOOKALIKES = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | dict.fromkeys((0x200B, 0xFEFF))
_CALCULATES_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class Row(NamedTuple):
    line: int
    cells: list[Any]
    """Trimmed text, numbers or times. An empty cell is "". In a file, the last one is never empty."""


class Page(NamedTuple):
    """A CSV file or one sheet of a workbook, without its empty rows; or a whole data frame."""

    name: str
    rows: list[Row]
    usual_mark: DecimalMark | None
    """How to read `1.234` if no other cell shows it."""
    row_labels: Sequence[Any] | None = None
    """A data frame's index. Its header is line 1."""
    index_width: int = 0
    """How many of the first columns come from that index."""

    @property
    def is_frame(self) -> bool:
        return self.row_labels is not None

    def place(self, line: int) -> str:
        if self.row_labels is not None:
            return f"row {self.row_labels[line - 2]}" if line > 1 else "header"
        return f"sheet {self.name!r}, row {line}" if self.name else f"line {line}"


class Frame(NamedTuple):
    """A data frame's cells, which the readers take in place of a path."""

    name: str
    page: Page

    def __str__(self) -> str:
        return self.name


TableSource = str | Path | Frame


class Csv(NamedTuple):
    source: str
    text: str
    delimiter: str

    def page(self) -> Page:
        # Semicolons and tabs go with either decimal mark.
        rows = list(_csv_rows(self.text, self.delimiter, self.source))
        return Page("", rows, None if self.delimiter in ";\t" else ".")


def open_table(path: TableSource) -> Csv | list[Page]:
    """Return the pages of a workbook or a frame, or a CSV file whose cells are yet to be read."""
    if isinstance(path, Frame):
        return [path.page]
    data, source = read_bytes(path), str(path)
    if data.startswith(_OLD_EXCEL_MARK):
        raise InputError(source, "this is an old or encrypted Excel file; save it as .xlsx or CSV")
    return _workbook_pages(data, source) if data.startswith(ZIP_MARK) else _csv(decode(data, source), source)


def read_pages(path: TableSource, opened: Csv | list[Page] | None = None) -> list[Page]:
    source, opened = str(path), open_table(path) if opened is None else opened
    pages = [opened.page()] if isinstance(opened, Csv) else opened
    if not (pages := [page for page in pages if page.rows]):
        raise InputError(source, "the file is empty")
    return pages


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of cells in a row; of equally common ones, the largest."""
    counts = collections.Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def plain_text(text: str) -> str:
    return (text if text.isascii() else unicodedata.normalize("NFC", text).translate(_LOOKALIKES)).strip()


def _trimmed(cells: list[Any]) -> list[Any]:
    cells = [plain_text(cell) if isinstance(cell, str) else cell for cell in cells]
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _csv(text: str, source: str) -> Csv:
    if declared := _DECLARED_DELIMITER.match(text):
        text = text[declared.end() - 1 :]
    delimiter = declared[1] if declared and declared[1] in ",;\t|" else _find_delimiter(text)
    if (n_rows := text.count("\n")) > MAX_ROWS or n_rows + text.count(delimiter) > MAX_CELLS:
        raise InputError(source, f"the table is past the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
    return Csv(source, text, delimiter)


def _csv_rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in map(_trimmed, reader):
            # An open quotation mark would swallow the rows after it.
            if any(cell.count("\n") and cell.count(delimiter) >= len(cells) - 1 > 0 for cell in cells):
                raise InputError(source, f"line {line}: a quotation mark is not closed on its line")
            if cells and not (len(cells) == 1 and cells[0].startswith("# ")):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(source, f"line {line}: {error}; is a quotation mark left open?") from None


def _find_delimiter(text: str) -> str:
    """Return the first delimiter that splits most lines. A comma may instead be a decimal mark."""
    filled = (
        line.strip()
        for line in io.StringIO(text[:_SAMPLE_CHARACTERS])
        if line.strip(" \t\n,;") and not line.startswith("# ")
    )
    lines = [re.sub(r'"[^"]*"', "x", line) for line in itertools.islice(filled, _SAMPLE_LINES)]
    for delimiter in "\t;,|":
        split = [line for line in lines if delimiter in line]
        if 2 * len(split) >= len(lines) and len(split) > (len(lines) > 1):
            return _NO_DELIMITER if delimiter == "," and _is_one_column(lines, split) else delimiter
    raw = text[: 100 * _SAMPLE_LINES]
    # One column, though perhaps with an empty one beside it.
    return next((mark for mark in "\t;," if f"{mark}\n" in raw), _NO_DELIMITER)


def _is_one_column(lines: list[str], with_comma: list[str]) -> bool:
    """Tell a column such as `load / 0,85 / 0,9` from two columns, whose header has a comma too."""
    first = next((at for at, line in enumerate(lines) if readings(line)), 0)
    counts_rows = len(with_comma) > 2 and all(
        line.startswith(f"{number},") for number, line in enumerate(with_comma[1:3], 2)
    )
    return first > 0 and "," not in lines[first - 1] and not counts_rows


def _workbook_pages(data: bytes, source: str) -> list[Page]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(source, f"the workbook unpacks to more than {MAX_FILE_BYTES // 2**20} MiB")
            books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            # A program that cannot calculate stores 0 for each formula, and asks for them to be calculated.
            is_stale = any(_CALCULATES_ON_LOAD.search(archive.read(name)) for name in books)
        with warnings.catch_warnings(action="ignore"):
            pages = _sheets(data, source, results=False)
            if any(UNSAVED in row.cells for page in pages for row in page.rows):
                both = zip(pages, _sheets(data, source, results=True), strict=True)
                return [_with_results(formulas, results, is_stale) for formulas, results in both]
            return pages
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise InputError(source, f"this is not a readable .xlsx workbook ({error})") from None


def _sheets(data: bytes, source: str, results: bool) -> list[Page]:
    import openpyxl  # slow to import, and seldom needed

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
    pages, n_cells = [], 0
    for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
        sheet.reset_dimensions()
        rows = []
        for line, cells in enumerate(sheet.iter_rows(), 1):
            n_cells += len(cells)
            if n_cells > MAX_CELLS or line > _EXCEL_ROWS:
                raise InputError(
                    source, f"row {line}: the workbook has more than the limit of {MAX_CELLS:,} cells"
                )
            values = [_cell_value(cell) for cell in cells]
            if values := values if results else _trimmed(values):
                rows.append(Row(line, values))
        pages.append(Page(sheet.title, rows, None))
    return pages


def _cell_value(cell: Any) -> Any:
    if cell.data_type == "f":
        return UNSAVED
    if cell.value is None:
        # A formula whose result is empty text differs from one with no result.
        return " " if cell.data_type in ("s", "str") else ""
    if cell.data_type == "n" and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return Percent(cell.value)
    return cell.value


def _with_results(formulas: Page, results: Page, is_stale: bool) -> Page:
    saved, rows, no_result = dict(results.rows), [], ("", 0) if is_stale else ("",)
    for line, cells in formulas.rows:
        both = zip(cells, saved[line], strict=False)
        if cells := _trimmed([cell if result in no_result else result for cell, result in both]):
            rows.append(Row(line, cells))
    return formulas._replace(rows=rows)
