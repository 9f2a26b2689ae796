"""A record's fields by name, for the RAW, CDF and ANAREDE formats."""

import re

from pflow_jax.io.errors import RecordError, quoted

NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?")
# No figure of a grid comes near these, and within them its products neither overflow nor vanish.
_LARGEST, _SMALLEST = 1e15, 1e-30


class Fields:
    """Blank fields are left out. Asking for one without a default is an error."""

    def __init__(self, line: int, kind: str, texts: dict[str, str]) -> None:
        self.line, self.kind, self.texts = line, kind, texts

    def __contains__(self, name: str) -> bool:
        return name in self.texts

    def error(self, cause: str) -> RecordError:
        return RecordError(f"line {self.line}: {self.kind}: {cause}")

    def text(self, name: str, default: str = "") -> str:
        return " ".join(self.texts.get(name, "").strip("'\"")[:100].replace("''", "'").split()) or default

    def number(self, name: str, default: float | None = None) -> float:
        if (text := self.texts.get(name)) is None:
            if default is None:
                raise self.error(f"{name} is missing")
            return default
        if not NUMBER.fullmatch(text):
            raise self.error(f"{name} is {quoted(text)}, which is not a number")
        if abs(value := float(text.lower().replace("d", "e"))) > _LARGEST:
            raise self.error(f"{name} is {quoted(text)}, which is too large")
        return value if abs(value) > _SMALLEST else 0.0

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) <= 0:
            raise self.error(f"{name} is {value:g}; it must be positive")
        return value

    def whole(self, name: str, default: int | None = None) -> int:
        if (value := self.number(name, default)) % 1:
            raise self.error(f"{name} is {value:g}, which is not a whole number")
        return int(value)

    def code(self, name: str, default: int, allowed: range) -> int:
        if (value := self.whole(name, default)) not in allowed:
            raise self.error(f"{name} is {value}; it must be from {allowed[0]} to {allowed[-1]}")
        return value


def cut_columns(text: str, columns: dict[str, tuple[int, int]]) -> dict[str, str]:
    """Return the fields that are not blank. Columns count from 1, and both ends belong to the field."""
    return {
        name: field for name, (first, last) in columns.items() if (field := text[first - 1 : last].strip())
    }


def parse_layout(layout: str) -> dict[str, tuple[int, int]]:
    """Turn `bus 1-5, status 7` into the columns of each field."""
    spans = (item.split() for item in layout.split(","))
    return {name: (int(span.partition("-")[0]), int(span.rpartition("-")[2])) for name, span in spans}
