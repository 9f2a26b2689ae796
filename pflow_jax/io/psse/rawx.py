"""Turn a RAWX file, which holds RAW's records as JSON tables with named fields, into those records."""

import collections
from collections.abc import Iterator
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.io.errors import RecordError
from pflow_jax.io.json_text import list_lines, parse_json
from pflow_jax.io.psse.layouts import SECTIONS, field_names
from pflow_jax.io.psse.records import Line, RawFile

# Fields go by name, so one layout serves every version.
_VERSION = 36
_TABLES = {
    "bus": "bus",
    "load": "load",
    "fixed shunt": "fixshunt",
    "voltage droop": "voltagedroop",
    "generator": "generator",
    "branch": "acline",
    "area": "area",
    "FACTS device": "facts",
    "switched shunt": "swshunt",
    "GNE device": "gne",
    "induction machine": "indmach",
}
# The keys that are not simply RAW's names in lower case. `{}` is the number or the letter of an end.
_KEYS = {
    "I": "ibus iarea",
    "J": "jbus",
    "K": "kbus",
    "ID": "loadid shntid machid imid",
    "STATUS": "stat",
    "ST": "stat",
    "R": "rpu",
    "X": "xpu",
    "B": "bpu",
    "DGENF": "dgenm",
    "SWREM": "swreg",
    "REMOT": "vsreg{}",
    "NI": "inode",
    "NJ": "jnode",
    **{f"RATE{k}": f"wdg{{}}rate{k}" for k in (1, 2, 3)},
}

Row = tuple[int, dict[str, Any]]


def split_rawx(text: str, source: str) -> RawFile:
    content = parse_json(text, source, numbers_as_text=True)
    if not isinstance(content, dict) or not isinstance(network := content.get("network"), dict):
        raise InputError(source, 'line 1: this is not a RAWX file, since it has no "network"')
    try:
        tables = _Tables(network, list_lines(text, content))
        if not (case := tables.rows("caseid")):
            raise RecordError('line 1: the table "caseid" is missing')
        header = _line(case[0], "header").fields("header", field_names("header", _VERSION))
        return RawFile(_VERSION, header, _sections(tables))
    except RecordError as error:
        raise InputError(source, str(error)) from None


class _Tables:
    def __init__(self, network: dict[str, Any], lines: dict[int, int]) -> None:
        self._network, self._lines = network, lines

    def rows(self, name: str) -> list[Row]:
        table = self._network.get(name, {"fields": [], "data": []})
        fields, data = (table.get(key) if isinstance(table, dict) else None for key in ("fields", "data"))
        if not isinstance(fields, list) or not isinstance(data, list):
            raise RecordError(
                f'line {self._line(fields or data)}: "{name}" needs the lists "fields" and "data"'
            )
        keys, rows = [str(key).lower() for key in fields], []
        # A table of one row may leave out the outer list.
        for row in [data] if data and not isinstance(data[0], list) else data:
            # Substation switches may have three ratings in place of their last field.
            if not isinstance(row, list) or (name != "subswd" and len(row) > len(keys)):
                cause = f'a row of "{name}" must be a list of at most its {len(keys)} fields'
                raise RecordError(f"line {self._line(row if isinstance(row, list) else data)}: {cause}")
            rows.append((self._line(row), dict(zip(keys, row, strict=False))))
        return rows

    def _line(self, value: Any) -> int:
        return self._lines.get(id(value), 1)


def _line(row: Row, kind: str, end: object = "", version: int = _VERSION) -> Line:
    number, cells = row
    values = []
    for name in field_names(kind, version).split():
        keys = f"{name.lower().replace('-', '_')}{end} {_KEYS.get(name, '').format(end)}".split()
        value = next((cells[key] for key in keys if cells.get(key) is not None), "")
        values.append(f"'{value}'" if name == "NAME" else str(value))
    return Line(number, values)


def _sections(tables: _Tables) -> dict[str, list[Line]]:
    sections: dict[str, list[Line]] = {kind: [] for kind in SECTIONS}
    for kind, table in _TABLES.items():
        sections[kind] = [_line(row, kind) for row in tables.rows(table)]
    for row in tables.rows("sysswd"):
        sections["switching device"].append(
            _line(row, "switching device", version=35 + ("rate1" not in row[1]))
        )
    for row in tables.rows("transformer"):
        head = _line(row, "transformer")
        ends = "123" if head.fields("transformer", "I J K").whole("K", 0) else "12"
        sections["transformer"] += [
            head,
            _line(row, "impedances"),
            *(_line(row, "winding", end) for end in ends),
        ]
    for kind, table, converter, ends in (
        ("two-terminal DC line", "twotermdc", "converter", "ri"),
        ("VSC DC line", "vscdc", "VSC converter", "12"),
    ):
        for row in tables.rows(table):
            sections[kind] += [_line(row, kind), *(_line(row, converter, end) for end in ends)]
    for number, cells in tables.rows("ntermdc"):
        # Its converters, buses and links are in tables of their own, so no lines follow.
        alone = cells | dict.fromkeys(("nconv", "ndcbs", "ndcln"), "0")
        sections["multi-terminal DC line"].append(_line((number, alone), "multi-terminal DC line"))
    sections["impedance correction"] = list(_corrections(tables.rows("impcor")))
    sections["substation"] = list(_substations(tables))
    return sections


def _grouped(rows: list[Row], key: str) -> dict[str, list[Row]]:
    groups = collections.defaultdict(list)
    for row in rows:
        groups[str(row[1].get(key))].append(row)
    return groups


def _corrections(rows: list[Row]) -> Iterator[Line]:
    for table, points in _grouped(rows, "itable").items():
        values = [str(cells.get(key) or "") for _, cells in points for key in ("tap", "refact", "imfact")]
        yield Line(points[0][0], [table, *values])


def _substations(tables: _Tables) -> Iterator[Line]:
    """Yield each substation as RAW has it: its own line, then three parts that each end with a 0."""
    parts = {
        kind: _grouped(tables.rows(table), "isub")
        for kind, table in (
            ("node", "subnode"),
            ("substation switch", "subswd"),
            ("substation terminal", "subterm"),
        )
    }
    stations = _grouped(tables.rows("sub"), "isub")
    for substation, nodes in parts["node"].items():
        own = stations.get(substation, [(0, {})])[0][1]
        yield Line(nodes[0][0], ["substation", "''", str(own.get("lati", "")), str(own.get("long", ""))])
        for kind, rows in parts.items():
            yield from (_line(row, kind) for row in rows.get(substation, []))
            yield Line(nodes[0][0], ["0"])
