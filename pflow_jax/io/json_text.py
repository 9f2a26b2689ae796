"""Parse JSON within the limit of nesting, and find where its lists stand."""

import json
import re
from collections.abc import Iterator
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.io.limits import MAX_JSON_LISTS, MAX_NESTING

_BRACKET = re.compile(r'(?:[^][{}"]++|"(?:[^"\\]++|\\.)*+"?)*+([][{}]|\Z)', re.DOTALL)


def parse_json(text: str, source: str, numbers_as_text: bool = False) -> Any:
    if text.count("[") + text.count("{") > MAX_JSON_LISTS:
        raise InputError(source, f"the JSON has more than the limit of {MAX_JSON_LISTS:,} lists and objects")
    depth = 0
    for token in _BRACKET.finditer(text):
        depth += 1 if token[1] in ("[", "{") else -1
        if depth > MAX_NESTING:
            line = text.count("\n", 0, token.end()) + 1
            raise InputError(source, f"line {line}: the JSON nests deeper than the limit of {MAX_NESTING}")
    number = str if numbers_as_text else None
    try:
        return json.loads(text, parse_float=number, parse_int=number)
    except ValueError as error:
        cause = f"line {getattr(error, 'lineno', 1)}: this is not valid JSON: {getattr(error, 'msg', error)}"
        raise InputError(source, cause) from None


def list_lines(text: str, content: Any) -> dict[int, int]:
    """Return the line on which each list of the parsed `content` begins, by the list's `id`."""
    lines, line, done = {}, 1, 0
    starts = (token.end() for token in _BRACKET.finditer(text) if token[1] == "[")
    for found, start in zip(_lists(content), starts, strict=False):
        line, done = line + text.count("\n", done, start), start
        lines[id(found)] = line
    return lines


def _lists(value: Any) -> Iterator[list[Any]]:
    if isinstance(value, list):
        yield value
    for inner in value.values() if isinstance(value, dict) else value:
        if isinstance(inner, list | dict):
            yield from _lists(inner)
