"""Changes a study's keys by their dotted names, as `--set` and a sweep do."""

import re
from collections.abc import Mapping
from typing import Any

from pflow_jax.errors import InputError

_PART = re.compile(r'"([^"]*)"|\[(\d+)\]|([^.\[\]"]+)')


def overridden(keys: Mapping[str, Any], changes: Mapping[str, Any], source: str) -> dict[str, Any]:
    """Return a copy of `keys` with the `changes`.

    An entry of a list goes by its number from 1 (`event[2].above`, `event.2.above`) or by its name
    (`event."bus 4".below`). A list's only entry needs neither (`event.above`).
    """
    keys = _copied(dict(keys))
    for key, value in changes.items():
        try:
            _assign(keys, ["".join(groups) for groups in _PART.findall(key)], _copied(value))
        except LookupError as error:
            raise InputError(source, f"cannot set {key}: {error.args[0]}") from None
    return keys


def _copied(value: Any) -> Any:
    """Copy the tables and lists, but not the grids, data frames and functions in them."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list) else value


def _assign(holder: Any, parts: list[str], value: Any) -> None:
    if not parts:
        raise LookupError("it names no key")
    if not isinstance(holder, dict | list):
        raise LookupError(f"{holder!r} has no part {parts[0]}")
    at: Any
    at, rest = _entry(holder, parts) if isinstance(holder, list) else (parts[0], parts[1:])
    if not rest:
        holder[at] = value
    else:
        _assign(holder.setdefault(at, {}) if isinstance(holder, dict) else holder[at], rest, value)


def _entry(entries: list[Any], parts: list[str]) -> tuple[Any, list[str]]:
    """Return the index that the first part picks, and the parts that are left."""
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    if parts[0] in names:
        return names.index(parts[0]), parts[1:]
    if parts[0].isdecimal() and 1 <= int(parts[0]) <= len(entries):
        return int(parts[0]) - 1, parts[1:]
    if len(entries) == 1 and not parts[0].isdecimal():
        return 0, parts
    raise LookupError(
        f"pick an entry by its name or by its number from 1 to {len(entries)}, not by {parts[0]!r}"
    )
