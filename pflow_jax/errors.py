"""The error that bad input raises."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

_MOST_ERRORS_SHOWN = 50


class InputError(ValueError):
    """Input that cannot be used. Each of `errors` names a place in `source` and a cause.

    `faults` is an alias of `errors`, as an attribute and as a keyword.
    """

    def __init__(
        self, source: str, errors: str | Sequence[str] = (), *, faults: str | Sequence[str] = ()
    ) -> None:
        errors = errors or faults
        self.source = source
        self.errors = self.faults = (errors,) if isinstance(errors, str) else tuple(errors)
        super().__init__(source, self.errors)

    def __str__(self) -> str:
        if len(self.errors) == 1:
            return f"{self.source}: {self.errors[0]}"
        lines = [f"{self.source} has {len(self.errors)} errors:", *self.errors[:_MOST_ERRORS_SHOWN]]
        if len(self.errors) > _MOST_ERRORS_SHOWN:
            lines.append(f"... and {len(self.errors) - _MOST_ERRORS_SHOWN} more")
        return "\n  ".join(lines)


def gather(*steps: Callable[[], Any]) -> list[Any]:
    """Return each step's result, or raise with the errors of them all."""
    results, raised = [], []
    for step in steps:
        try:
            results.append(step())
        except InputError as error:
            raised.append(error)
    if len({error.source for error in raised}) > 1:
        raise InputError(
            "the input", [f"{error.source}: {message}" for error in raised for message in error.errors]
        )
    if raised:
        raise InputError(raised[0].source, [message for error in raised for message in error.errors])
    return results


def first_few(texts: Iterable[str], most: int = 4) -> str:
    """Join some distinct texts for a message, and count the rest."""
    texts = list(dict.fromkeys(texts))
    return "; ".join(texts[:most]) + f"; and {len(texts) - most} more" * (len(texts) > most)
