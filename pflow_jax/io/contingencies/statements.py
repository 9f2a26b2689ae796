"""The statements of PSS/E's .con, .sub and .mon files: lines of words, in blocks that END closes."""

import re
from collections.abc import Iterator
from pathlib import Path

from pflow_jax.errors import InputError
from pflow_jax.io.contingencies.finder import Finder
from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.io.text import read_text

# A quote closes a word only before a blank, so a name may hold an apostrophe.
_WORD = re.compile(r"""(['"])(.*?)\1(?![^\s,/])|([^\s,]+)""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
_LONGEST_LINE = 1000


class Statement:
    """Its words are taken from the left. Keywords are in any case."""

    def __init__(self, line: int, words: list[str]) -> None:
        self.line, self.words, self.text = line, words, " ".join(words)

    def take(self, keywords: str) -> str | None:
        """Take the next word if it is one of these."""
        if self.words and self.words[0].upper() in keywords.split():
            return self.words.pop(0).upper()
        return None

    def word(self) -> str:
        if not self.words:
            raise RecordError(f"{quoted(self.text)} ends too soon")
        return self.words.pop(0).strip()

    def has_number(self) -> bool:
        return bool(self.words and _NUMBER.fullmatch(self.words[0]))

    def number(self) -> float:
        if self.words and not self.has_number():
            raise RecordError(f"expected a number, not {quoted(self.words[0])}")
        return float(self.word())

    def bus(self, find: Finder) -> int:
        self.take("BUS")
        return find.bus(self.word())

    def circuit(self, find: Finder) -> tuple[list[int], tuple[int, ...]]:
        """Read `[FROM] [BUS] i [TO] [BUS] j [TO [BUS] k] [[CIRCUIT] c]`. Return its buses and branches."""
        self.take("FROM AT")
        buses = [self.bus(find)]
        self.take("TO")
        buses.append(self.bus(find))
        buses += [self.bus(find)] if self.take("TO") else []
        is_named = self.take("CIRCUIT CKT CIRCUITS") or (len(self.words) == 1 and len(self.words[0]) <= 2)
        circuit = self.word() if is_named else "1"
        self.end()
        return buses, find.circuits(buses, circuit)[0]

    def end(self) -> None:
        if self.words:
            raise self.unmodelled()

    def unmodelled(self) -> RecordError:
        return RecordError(f"{quoted(self.text)} is not modelled")


class Statements:
    def __init__(self, path: Path) -> None:
        self.source, self._left = str(path), self._split(read_text(path))

    def __iter__(self) -> Iterator[Statement]:
        """Yield the statements outside any block. The file's own END says nothing."""
        return (statement for statement in self._left if statement.text.upper() != "END")

    def block(self, head: Statement) -> Iterator[Statement]:
        """Yield those up to the END of `head`. Without one, what follows would be taken for part of it."""
        for statement in self._left:
            if statement.text.upper() == "END":
                return
            if statement.words[0].upper() == head.text.split(" ")[0].upper() != "BUS":
                break
            yield statement
        raise InputError(self.source, f"line {head.line}: {quoted(head.text)} has no END")

    def _split(self, text: str) -> Iterator[Statement]:
        for number, line in enumerate(text.split("\n"), 1):
            words: list[str] = []
            for found in _WORD.finditer(line[:_LONGEST_LINE]):
                bare = found[3] or ""
                if bare.startswith("/") or (not words and (bare.upper() == "COM" or bare[:1] in ("!", "#"))):
                    break
                words.append(bare or found[2])
            else:
                if len(line.rstrip()) > _LONGEST_LINE:
                    raise InputError(
                        self.source, f"line {number}: it is over {_LONGEST_LINE} characters long"
                    )
            if words:
                yield Statement(number, words)
