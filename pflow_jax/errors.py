"""The error that bad input raises."""

from collections.abc import Callable, Sequence
from typing import Any

_MOST_FAULTS_SHOWN = 50


class InputError(ValueError):
    """Input that cannot be used. Each of `faults` names a place in `source` and a cause."""

    def __init__(self, source: str, faults: str | Sequence[str]) -> None:
        self.source = source
        self.faults = (faults,) if isinstance(faults, str) else tuple(faults)
        super().__init__(source, self.faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return f"{self.source}: {self.faults[0]}"
        lines = [f"{self.source} has {len(self.faults)} errors:", *self.faults[:_MOST_FAULTS_SHOWN]]
        if len(self.faults) > _MOST_FAULTS_SHOWN:
            lines.append(f"... and {len(self.faults) - _MOST_FAULTS_SHOWN} more")
        return "\n  ".join(lines)


def gather(*steps: Callable[[], Any]) -> list[Any]:
    """Return each step's result, or raise with the faults of them all."""
    results, errors = [], []
    for step in steps:
        try:
            results.append(step())
        except InputError as error:
            errors.append(error)
    if len({error.source for error in errors}) > 1:
        raise InputError(
            "the input", [f"{error.source}: {fault}" for error in errors for fault in error.faults]
        )
    if errors:
        raise InputError(errors[0].source, [fault for error in errors for fault in error.faults])
    return results
