"""The error that bad input raises."""

from collections.abc import Sequence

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
