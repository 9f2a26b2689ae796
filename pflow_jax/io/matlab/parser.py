"""Parse a script by recursive descent, and refuse by line whatever the evaluator could not apply."""

import contextlib
from collections.abc import Iterator

from pflow_jax.io.limits import MAX_BUSES, MAX_NESTING, MAX_ROWS
from pflow_jax.io.matlab.scanner import Scanner
from pflow_jax.io.matlab.syntax import (
    Assignment,
    Chain,
    Command,
    Conditional,
    Expression,
    Matrix,
    Range,
    Reference,
    Script,
    Statement,
    Subscript,
    Unary,
)

_LOOSEST_FIRST = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {
    operator: level for level, operators in enumerate(_LOOSEST_FIRST) for operator in operators.split()
}
_PREFIXES = ("-", "+", "~", "!")
_SEPARATORS = (";", ",", "\n")
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "function")
_COMMANDS = ("define_constants", "return")
_ADVICE = "only assignments and `if` are read; run the file in MATPOWER and write the result with savecase"


def parse(text: str, source: str) -> Script:
    return _Parser(Scanner(text, source)).script()


class _Parser:
    def __init__(self, scanner: Scanner) -> None:
        self._scan = scanner
        self._brackets: list[str] = []
        self._most_rows = MAX_ROWS

    def script(self) -> Script:
        self._skip_separators()
        is_function = self._accept_word("function")
        script = Script(self._signature() if is_function else [], self._block())
        if is_function and self._accept_word("end", "endfunction"):
            self._skip_separators()
        # Further functions take effect only if called, and a call is refused.
        if self._scan.token.kind != "eof" and not (is_function and self._accept_word("function")):
            raise self._scan.error(f"{self._scan.token.text!r} is out of place here")
        return script

    def _signature(self) -> list[str]:
        names = []
        while self._scan.token.kind not in ("=", "\n", "eof"):
            if (token := self._scan.take()).kind == "name":
                names.append(token.text)
        self._scan.expect("=")
        self._primary()
        return names

    def _block(self) -> list[Statement]:
        statements: list[Statement] = []
        while True:
            self._skip_separators()
            token = self._scan.token
            if token.kind == "eof" or (token.kind == "name" and token.text in _BLOCK_ENDS):
                return statements
            statements.append(self._statement())
            if self._scan.token.kind not in (*_SEPARATORS, "eof"):
                raise self._scan.unexpected("the end of the statement")

    def _statement(self) -> Statement:
        token = self._scan.token
        if self._accept_word("if"):
            return self._conditional(token.line)
        if self._accept_word(*_COMMANDS):
            return Command(token.text, token.line)
        if token.kind not in ("name", "["):
            raise self._scan.unexpected("an assignment")
        left = self._primary()
        elements = [element for row in left.rows for element in row] if isinstance(left, Matrix) else [left]
        targets = [element for element in elements if isinstance(element, Reference)]
        if not targets or len(targets) < len(elements) or not self._scan.accept("="):
            raise self._scan.error(f"cannot apply the statement at {token.text!r}: {_ADVICE}", token.line)
        self._most_rows = MAX_BUSES if [targets[0].name, *targets[0].steps][-1] == "bus" else MAX_ROWS
        return Assignment(targets, self._expression(), token.line)

    def _conditional(self, first_line: int) -> Conditional:
        with self._inside("if"):
            branches = [(self._expression(), first_line, self._block())]
            while (line := self._scan.token.line) and self._accept_word("elseif"):
                branches.append((self._expression(), line, self._block()))
            if self._accept_word("else"):
                branches.append((1.0, line, self._block()))
        if not self._accept_word("end", "endif"):
            raise self._scan.error("this `if` has no `end`", first_line)
        return Conditional(branches)

    def _expression(self, loosest: int = 0) -> Expression:
        left = self._signed(power=True)
        while (level := self._operator_level()) >= loosest:
            rest = []
            while self._operator_level() == level:
                rest.append((self._scan.take().kind, self._expression(level + 1)))
            is_range = level == _PRECEDENCE[":"]
            left = Range([left, *(bound for _, bound in rest)]) if is_range else Chain(left, rest)
        return left

    def _operator_level(self) -> int:
        token = self._scan.token
        # In a matrix, `1 -2` is two elements, while `1 - 2` and `1-2` are one.
        if token.kind in ("+", "-") and self._starts_element() and not self._scan.blank_follows():
            return -1
        return _PRECEDENCE.get(token.kind, -1)

    def _signed(self, power: bool) -> Expression:
        if self._scan.token.kind not in _PREFIXES:
            return self._power() if power else self._primary()
        operator = self._scan.take().kind
        with self._inside(self._brackets[-1] if self._brackets else "("):
            return Unary(operator, self._signed(power))

    def _power(self) -> Expression:
        base, rest = self._primary(), []
        while self._scan.token.kind in ("^", ".^", "'", ".'"):
            operator = self._scan.take().kind
            rest.append((operator, self._signed(power=False)) if "^" in operator else ("'", 0.0))
        return Chain(base, rest) if rest else base

    def _primary(self) -> Expression:
        match self._scan.token.kind:
            case "number":
                return float(self._scan.take().text.lower().replace("d", "e"))
            case "string":
                return self._scan.take().text
            case "name":
                return self._reference()
            case "[" | "{":
                return self._matrix()
            case "(":
                with self._inside(self._scan.take().kind):
                    inner = self._expression()
                self._scan.expect(")")
                return inner
        raise self._scan.unexpected("a value")

    def _reference(self) -> Reference:
        name = self._scan.take()
        reference = Reference(name.text, [], name.line)
        while self._scan.token.kind in (".", "(", "{") and not self._starts_element():
            opening = self._scan.take().kind
            reference.steps.append(
                self._scan.expect("name").text if opening == "." else self._subscript(opening)
            )
        return reference

    def _subscript(self, opening: str) -> Subscript:
        subscript, closing = Subscript([], braces=opening == "{"), "}" if opening == "{" else ")"
        with self._inside("("):
            while not self._scan.accept(closing):
                if subscript.arguments and not self._scan.accept(","):
                    raise self._scan.unexpected(f"',' or {closing!r}")
                subscript.arguments.append(None if self._scan.accept(":") else self._expression())
        return subscript

    def _matrix(self) -> Matrix:
        opening = self._scan.take()
        matrix, closing = Matrix([], [], opening.kind == "{", plain=True), "}" if opening.kind == "{" else "]"
        with self._inside("["):
            while not self._scan.accept(closing):
                if self._scan.accept(";", "\n"):
                    continue
                if len(matrix.rows) >= self._most_rows:
                    raise self._scan.error(f"the matrix has more than the limit of {self._most_rows:,} rows")
                matrix.lines.append(self._scan.token.line)
                numbers = None if self._scan.token.kind in ("string", ",") else self._scan.take_plain_row()
                matrix.plain &= bool(numbers)
                matrix.rows.append(numbers or self._row(closing, opening.line))
        return matrix

    def _row(self, closing: str, opening_line: int) -> list[Expression]:
        row: list[Expression] = []
        while self._scan.token.kind not in (";", "\n", closing):
            if self._scan.token.kind in ("eof", "="):
                raise self._scan.error(f"the bracket opened here has no closing {closing}", opening_line)
            row.append(self._expression())
            token = self._scan.token
            if not (self._scan.accept(",") or token.spaced or token.kind in (";", "\n", "eof", closing)):
                raise self._scan.unexpected("a blank or a comma between two values")
        return row

    def _starts_element(self) -> bool:
        return self._scan.token.spaced and self._brackets[-1:] == ["["]

    @contextlib.contextmanager
    def _inside(self, bracket: str) -> Iterator[None]:
        if len(self._brackets) >= MAX_NESTING:
            raise self._scan.error(f"brackets and blocks nest deeper than the limit of {MAX_NESTING}")
        self._brackets.append(bracket)
        yield
        self._brackets.pop()

    def _accept_word(self, *words: str) -> bool:
        return self._scan.token.text in words and self._scan.accept("name")

    def _skip_separators(self) -> None:
        while self._scan.accept(*_SEPARATORS):
            pass
