"""Split a script into tokens."""

import re
from typing import NamedTuple

from pflow_jax.errors import InputError
from pflow_jax.io.limits import MAX_TOKENS

_TOKEN = re.compile(
    r"""
    (?P<space>(?:[^\S\n]++|\.\.\.[^\n]*+\n?|[%#][^\n]*+)*+)
    (?: (?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
      | (?P<name>[A-Za-z][A-Za-z0-9_]*+)
      | (?P<symbol>\.[*/^']|[<>=~!]=|&&|\|\||.|\n)
      | (?P<eof>\Z) )
    """,
    re.VERBOSE,
)
_STRINGS = {quote: re.compile(f"((?:[^{quote}\n]++|{quote}{quote})*+){quote}") for quote in "'\""}
_PLAIN_ROW = re.compile(r"((?:[-+0-9.eE \t,]++|Inf|NaN)++)(?=[;\n\]%])[;\n]*+")
_EMPTY_CELL = re.compile(r",\s*,")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)


class Token(NamedTuple):
    kind: str
    """`number`, `name`, `string`, `eof`, or the symbol itself."""
    text: str
    line: int
    start: int
    spaced: bool
    """Whether blanks come before it, which in a matrix may begin a new element."""


class Scanner:
    """A cursor over the tokens. `token` is the one that has not been taken yet."""

    def __init__(self, text: str, source: str) -> None:
        self._text, self._source = _without_block_comments(text), source
        self._position = self._taken = 0
        self.token = Token("\n", "", 1, 0, False)
        self.take()

    def take(self) -> Token:
        self._taken += 1
        if self._taken > MAX_TOKENS:
            raise self.error(f"the file has more than the limit of {MAX_TOKENS:,} names, signs and rows")
        taken, match = self.token, _TOKEN.match(self._text, self._position)
        assert match is not None and match.lastgroup is not None
        kind, start, self._position = match.lastgroup, match.end("space"), match.end()
        text, spaced = match[kind], bool(match["space"])
        line = taken.line + self._text.count("\n", taken.start, start)
        transposes = not spaced and taken.kind in ("number", "name", ")", "]", "}", "'")
        if text == '"' or (text == "'" and not transposes):
            kind, text = "string", self._string(text, line)
        self.token = Token(text if kind == "symbol" else kind, text, line, start, spaced)
        return taken

    def accept(self, *kinds: str) -> bool:
        if found := self.token.kind in kinds:
            self.take()
        return found

    def expect(self, kind: str) -> Token:
        if self.token.kind != kind:
            raise self.unexpected("a name" if kind == "name" else repr(kind))
        return self.take()

    def blank_follows(self) -> bool:
        return self._text[self._position : self._position + 1].isspace()

    def take_plain_row(self) -> list[float] | None:
        """Take a whole matrix row at once if it holds only numbers, as nearly all rows do."""
        match = _PLAIN_ROW.match(self._text, self.token.start)
        if not match or ("," in match[1] and _EMPTY_CELL.search(match[1])):
            return None
        try:
            numbers = list(map(float, match[1].replace(",", " ").split()))
        except ValueError:
            return None
        # What follows begins a row, so a quotation mark there opens text.
        self._position, self.token = match.end(), Token("\n", "", self.token.line, self.token.start, False)
        self.take()
        return numbers

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(self._source, f"line {line or self.token.line}: {cause}")

    def unexpected(self, wanted: str) -> InputError:
        ends = {"eof": "the end of the file", "\n": "the end of the line"}
        return self.error(
            f"expected {wanted}, but found {ends.get(self.token.kind, repr(self.token.text[:40]))}"
        )

    def _string(self, quote: str, line: int) -> str:
        match = _STRINGS[quote].match(self._text, self._position)
        if not match:
            raise self.error(f"the quotation mark {quote} is never closed", line)
        self._position = match.end()
        return match[1].replace(quote * 2, quote)


def _without_block_comments(text: str) -> str:
    """Blank what stands between `%{` and `%}`, keeping the line numbers."""
    pieces, depth, done = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        piece, done = text[done : mark.end()], mark.end()
        pieces.append("\n" * piece.count("\n") if depth else piece)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join(pieces) + ("" if depth else text[done:])
