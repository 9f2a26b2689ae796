"""A result as tables whose columns are its JSON keys."""

from collections.abc import Mapping
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Record, declared, typed, unpacked
from pflow_jax.study.validation import nearest

Row = dict[str, Any]

_NOT_TABLES = ("study", "hashes", "versions", "network", "seconds", "difference_stderr", "paired")
# In a sweep's point, these hold the columns themselves: `scale.load` and `lolp`.
_UNPREFIXED = ("values", "indices")


def key_table(result: Record, name: str) -> tuple[list[str], list[Row]]:
    """Return the columns and rows under a dotted key. One part of it will do, if no other table has that."""
    tables = _Tables()
    tables.cells(result, "", {})
    found = [name] if name in tables.rows else [path for path in tables.rows if name in path.split(".")]
    if len(found) != 1:
        advice = f"{hint} " if not found and (hint := nearest(name, tables.rows)).endswith("?") else ""
        problem = f"{name!r} fits several tables" if found else f"there is no table {name!r}"
        raise InputError("to_frame", f"{problem}; {advice}choose from {', '.join(found or tables.rows)}")
    rows = tables.rows[found[0]]
    columns = dict.fromkeys(key for row in rows or [tables.blank_row.get(found[0], {})] for key in row)
    return list(columns), rows


class _Tables:
    def __init__(self) -> None:
        self.rows: dict[str, list[Row]] = {}
        self.blank_row: dict[str, Row] = {}
        """Has the declared columns, for a list with no entries."""

    def cells(self, record: Record, path: str, owner: Row) -> Row:
        """Return a record's row, and add the tables inside it. Their rows begin with `owner`."""
        row: Row = {}
        hints = record._types()
        for key in (key for key in record if key not in _NOT_TABLES):
            value, inside = typed(record[key], hints.get(key)), f"{path}.{key}".lstrip(".")
            declared_as, item = unpacked(hints.get(key))
            if isinstance(value, list) and (_is_record(item) or any(isinstance(x, Record) for x in value)):
                self._add_list(value, item, inside, owner)
            elif isinstance(value, Record) and (not path or _holds_lists(value)):
                self._add_record(value, inside, owner)
            elif isinstance(value, Record):
                prefix = "" if key in _UNPREFIXED else f"{key}."
                row |= {prefix + name: cell for name, cell in self.cells(value, inside, owner).items()}
            elif not _is_record(declared_as):
                row |= _columns(key, value, declared_as)
        return row

    def _add_list(self, entries: list[Record], item: Any, path: str, owner: Row) -> None:
        rows, noun = self.rows.setdefault(path, []), path.rpartition(".")[2].removesuffix("s")
        for position, entry in enumerate(entries):
            rows.append(owner | self.cells(entry, path, owner | {noun: entry.get("name", position)}))
        if not entries:
            self.blank_row[path] = owner | _Tables().cells(item(dict.fromkeys(_plain_keys(item))), path, {})

    def _add_record(self, record: Record, path: str, owner: Row) -> None:
        """A record of lists, such as `convergence`, has a row for each position. Any other has one row."""
        row = self.cells(record, path, owner)
        by_column = all(isinstance(x, list) for x in row.values()) and len(set(map(len, row.values()))) == 1
        rows = zip(*row.values(), strict=True) if by_column else [row.values()]
        if row:
            self.rows.setdefault(path, []).extend(owner | dict(zip(row, x, strict=True)) for x in rows)


def _columns(key: str, value: Any, declared_as: Any) -> Row:
    if isinstance(value, Estimate) or declared_as is Estimate:
        return dict(zip((key, f"{key}_stderr"), value or (float("nan"),) * 2, strict=True))
    return {key: value}


def _is_record(hint: Any) -> bool:
    return isinstance(hint, type) and issubclass(hint, Record)


def _holds_lists(record: Mapping[str, Any]) -> bool:
    return any(isinstance(record[key], list) for key in record)


def _plain_keys(record: type[Record]) -> list[str]:
    return [key for key, hint in declared(record).items() if not _is_record(unpacked(hint)[1])]
