"""The tree that a script is parsed to."""

from dataclasses import dataclass


@dataclass(slots=True)
class Subscript:
    """`(a, b)` or `{a, b}`. A bare colon is None."""

    arguments: list["Expression | None"]
    braces: bool


@dataclass(slots=True)
class Reference:
    """A name followed by fields and subscripts, such as `mpc.bus(1, PD)` or `sqrt(3)`."""

    name: str
    steps: list[str | Subscript]
    line: int


@dataclass(slots=True)
class Unary:
    operator: str
    operand: "Expression"


@dataclass(slots=True)
class Chain:
    """Operators applied from left to right. A flat list keeps a long sum from nesting."""

    first: "Expression"
    rest: list[tuple[str, "Expression"]]


@dataclass(slots=True)
class Range:
    """`start:stop` or `start:step:stop`."""

    bounds: list["Expression"]


@dataclass(slots=True)
class Matrix:
    """`[...]`, or the cell array `{...}`."""

    rows: list[list["Expression"] | list[float]]
    lines: list[int]
    braces: bool
    plain: bool
    """Whether every element is a number as it stands."""


Expression = float | str | Reference | Unary | Chain | Range | Matrix


@dataclass(slots=True)
class Assignment:
    """`target = value`, or `[a, b, ...] = value`."""

    targets: list[Reference]
    value: Expression
    line: int


@dataclass(slots=True)
class Command:
    """A bare word, such as `define_constants`."""

    name: str
    line: int


@dataclass(slots=True)
class Conditional:
    """`if`, `elseif` and `else`, each with its condition, its line and its statements."""

    branches: list[tuple[Expression, int, list["Statement"]]]


Statement = Assignment | Command | Conditional


@dataclass(slots=True)
class Script:
    outputs: list[str]
    """The names that the function returns; none if the file has no `function` line."""
    statements: list[Statement]
