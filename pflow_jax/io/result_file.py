"""A result as JSON."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pflow_jax.atomic import write_text
from pflow_jax.errors import InputError
from pflow_jax.estimate import Estimate
from pflow_jax.io.text import read_text

FORMAT = 1

# A line break never stands inside a JSON string, so this matches lists of numbers and nothing else.
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+.,\deE\snul]*\]")


def to_plain(value: Any) -> Any:
    """Return `value` in JSON's types. It has no NaN or infinity, so those become None."""
    if isinstance(value, Estimate):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return to_plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(document: Mapping[str, Any]) -> str:
    text = json.dumps(to_plain(document), indent=2, allow_nan=False)
    return _LIST_OF_NUMBERS.sub(lambda numbers: f"[{' '.join(numbers[0][1:-1].split())}]", text)


def write_result(path: Path, document: Mapping[str, Any]) -> None:
    write_text(path, f"{to_json(document)}\n")


def read_result(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        document = json.loads(text, object_hook=_with_estimates)
    except (ValueError, TypeError, RecursionError) as invalid:
        raise InputError(str(path), f"not a result in JSON: {invalid}") from None
    if not isinstance(document, dict) or not {"format", "kind"} <= document.keys():
        raise InputError(str(path), "not a result: it has no format and kind")
    if document["format"] != FORMAT:
        raise InputError(
            str(path), f"this release reads format {FORMAT}, not {document['format']!r}; upgrade it"
        )
    return document


def _with_estimates(table: dict[str, Any]) -> Any:
    if table.keys() != set(Estimate._fields):
        return table
    return Estimate(**{name: math.nan if x is None else float(x) for name, x in table.items()})
