"""Checks a study's keys, and words every error in the file's own terms."""

import difflib
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from pflow_jax.errors import InputError
from pflow_jax.study.fields import Section, shortened

Spec = TypeVar("Spec", bound=Section)

_EXPECTED = {
    "model_type": "a table of keys",
    "model_attributes_type": "a table of keys",
    "dict_type": "a table of keys",
    "list_type": "a list",
    "int_type": "a whole number",
    "float_type": "a number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
}


def validated(section: type[Spec], keys: Mapping[str, Any], source: str) -> Spec:
    """Return `keys` as a `section`, or raise with every error. Entries of a list count from 1."""
    try:
        return section.model_validate(keys)
    except ValidationError as invalid:
        messages = (_worded(section, keys, error) for error in invalid.errors())
        raise InputError(source, list(dict.fromkeys(messages))) from None


def nearest(word: Any, known: Iterable[str]) -> str:
    """Return advice on what to write in place of `word`."""
    known = list(known)
    close = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(known)}"


def _worded(section: type[Section], keys: Any, error: Any) -> str:
    place, owners = _place(section, keys, error["loc"])
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    if kind == "extra_forbidden":
        known = [name for owner in owners for name in owner.model_fields]
        cause = f"unknown key; {nearest(error['loc'][-1], dict.fromkeys(known))}"
    elif kind == "missing":
        cause = "this key is missing"
    elif kind == "union_tag_not_found":
        cause = f"the key {context['discriminator']} is missing"
    elif kind == "union_tag_invalid":
        cause = (
            f"{context['discriminator']} must be one of {context['expected_tags']}, not {context['tag']!r}"
        )
    elif kind == "value_error":
        cause = str(context["error"])
    elif kind == "list_type" and isinstance(value, dict):
        cause = f"expected a list of entries: write [[{place}]] with two brackets"
    elif kind in _EXPECTED:
        cause = f"expected {_EXPECTED[kind]}, not {shortened(value)}"
    elif kind == "too_short":
        cause = f"needs {context['min_length']} or more entries, but has {context['actual_length']}"
    else:
        cause = f"{error['msg'].replace('Input should', 'must')}, not {shortened(value)}"
    return f"{place}: {cause}" if place else cause


def _place(section: type[Section], keys: Any, location: tuple[Any, ...]) -> tuple[str, list[type[Section]]]:
    """Return the dotted key at pydantic's `location`, and the sections that its last part may belong to."""
    place, owners, inside = "", [section], [section]
    for position, part in enumerate(location):
        if isinstance(part, int) and isinstance(keys, list):
            place, keys = f"{place}[{part + 1}]", keys[part]
        elif tagged := [s for s in inside if len(inside) > 1 and _has_tag(s, part)]:
            inside = tagged
        elif isinstance(keys, Mapping) and (part in keys or position == len(location) - 1):
            place, keys, owners = f"{place}.{part}".lstrip("."), keys.get(part), inside
            fields = [owner.model_fields[part] for owner in owners if part in owner.model_fields]
            inside = [found for field in fields for found in _sections_in(field.annotation)]
    return place, owners


def _has_tag(section: type[Section], tag: Any) -> bool:
    return any(typing.get_args(field.annotation) == (tag,) for field in section.model_fields.values())


def _sections_in(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections_in(argument)
