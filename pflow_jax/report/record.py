"""Typed attributes for the tables of keys in a result."""

import functools
import math
import types
import typing
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from pflow_jax.study.validation import nearest

Item = TypeVar("Item")

declared = functools.cache(typing.get_type_hints)


class Record(Mapping[str, Any]):
    """A table of a result. A subclass annotates the keys, and each is then an attribute too.

    A key that the table lacks reads as None if its type allows that, and is otherwise an `AttributeError`.
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._document = document

    def __getitem__(self, key: str) -> Any:
        return self._document[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._document)

    def __len__(self) -> int:
        return len(self._document)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._document!r})"

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *filter(str.isidentifier, self._attributes())})

    def _types(self) -> Mapping[str, Any]:
        return declared(type(self))

    def _attributes(self) -> list[str]:
        optional = (key for key, hint in self._types().items() if types.NoneType in typing.get_args(hint))
        return list(dict.fromkeys((*self._document, *optional)))

    if not TYPE_CHECKING:  # a type checker that saw this would accept any name

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_"):  # pickle and copy look these up before there is a document
                raise AttributeError(name)
            if name not in self._document and name not in (known := self._attributes()):
                advice = "this study did not produce it" if name in self._types() else nearest(name, known)
                raise AttributeError(f"{type(self).__name__} has no {name!r}; {advice}")
            # Stored, so that `result.buses[k]` in a loop builds the list once.
            value = vars(self)[name] = typed(self._document.get(name), self._types().get(name))
            return value


class Named(Record, Generic[Item]):
    """A table whose values have one type. A key that is no identifier goes in brackets: `quantiles[0.5]`."""

    def __init__(self, document: Mapping[str, Any], item: Any = Any) -> None:
        super().__init__(document)
        self._item = item

    def __getitem__(self, key: str | float) -> Item:
        return typed(self._document[str(key)], self._item)

    def _types(self) -> Mapping[str, Any]:
        return dict.fromkeys(self._document, self._item)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Item: ...


def unpacked(hint: Any) -> tuple[Any, Any]:
    """Return an annotation's class, without `| None`, and the type of its items."""
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        hint = typing.get_args(hint)[0]
    return typing.get_origin(hint) or hint, (typing.get_args(hint) or (None,))[-1]


def typed(value: Any, hint: Any) -> Any:
    """Return a document's value as its annotation declares it. A table with none is a plain `Record`."""
    if value is None:
        return math.nan if hint is float else None  # JSON stores NaN as null
    if not isinstance(value, list | Mapping):
        return value
    declared_as, item = unpacked(hint)
    if isinstance(value, list):
        return [typed(entry, item) for entry in value]
    return Named(value, item) if declared_as is Named else (declared_as or Record)(value)
