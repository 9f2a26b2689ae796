"""Apply a script's statements to its variables."""

import collections
import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.io.limits import MAX_CELLS, MAX_LINE_CHARACTERS, MAX_NESTING
from pflow_jax.io.matlab import arrays, syntax
from pflow_jax.io.matlab.arrays import Array, EvaluationError, as_array, as_numbers, as_scalar
from pflow_jax.io.matlab.indices import INDEX_FUNCTIONS

# A script may compute this many elements in all, which keeps its time and memory in proportion to its size.
_ELEMENTS_PER_CHARACTER = 20
_ELEMENTS_PER_FIELD = 100
"""What copying a struct's field costs beside its elements."""


class Evaluator:
    """Holds the variables: arrays, text, and structs as dictionaries."""

    def __init__(self, source: str, characters: int) -> None:
        self.variables: dict[str, Any] = {}
        self.row_lines: dict[tuple[str, ...], list[int]] = {}
        """For a matrix that was written out, by name and fields: the line of each row."""
        self._source = source
        self._budget = MAX_CELLS + _ELEMENTS_PER_CHARACTER * characters
        self._ends: list[int] = []

    def apply(self, statements: list[syntax.Statement]) -> bool:
        """Apply the statements in turn, and tell whether one of them was `return`."""
        for statement in statements:
            match statement:
                case syntax.Assignment():
                    with self._at(statement.line):
                        self._assign(statement)
                case syntax.Conditional():
                    if self.apply(self._chosen_branch(statement)):
                        return True
                case syntax.Command(name="return"):
                    return True
                case syntax.Command(name="define_constants"):
                    for columns in INDEX_FUNCTIONS.values():
                        self.variables |= {name: as_numbers(number) for name, number in columns.items()}
        return False

    @contextlib.contextmanager
    def _at(self, line: int) -> Iterator[None]:
        try:
            # As in MATLAB, 1/0 is Inf. The grid's validation refuses it where it matters.
            with np.errstate(all="ignore"):
                yield
        except EvaluationError as error:
            raise InputError(self._source, f"line {line}: {error}") from None

    def _chosen_branch(self, conditional: syntax.Conditional) -> list[syntax.Statement]:
        for condition, line, statements in conditional.branches:
            with self._at(line):
                truth = as_numbers(self._value(condition))
            if truth.size and truth.all():
                return statements
        return []

    def _assign(self, statement: syntax.Assignment) -> None:
        targets, expression = statement.targets, statement.value
        if isinstance(expression, syntax.Reference) and expression.name in INDEX_FUNCTIONS:
            values = [as_numbers(number) for number in INDEX_FUNCTIONS[expression.name].values()]
        else:
            values = [self._value(expression)]
        if len(targets) > len(values):
            raise EvaluationError(
                f"there are {len(targets)} names to assign, but only {len(values)} can be read"
            )
        for target, value in zip(targets, values, strict=False):
            self._store(target, self._copy(value), expression)

    def _store(self, target: syntax.Reference, value: Any, expression: syntax.Expression) -> None:
        *steps, last = (target.name, *target.steps)
        subscript = last if isinstance(last, syntax.Subscript) else None
        path = tuple(step for step in (*steps, last) if isinstance(step, str))
        if len(path) + bool(subscript) != len(steps) + 1 or len(path) > MAX_NESTING:
            raise EvaluationError("only a name, its fields and one subscript can be assigned to")
        struct = self.variables
        for field in path[:-1]:
            if not isinstance(struct := struct.setdefault(field, {}), dict):
                raise EvaluationError(f"{field} is not a struct")
        literal = expression if isinstance(expression, syntax.Matrix) else None
        if subscript is None:
            struct[path[-1]], self.row_lines[path] = value, literal.lines if literal else []
            return
        array = as_array(struct.get(path[-1], np.zeros((0, 0))))
        where = self._subscripts(subscript, array)
        if literal and not literal.rows and not subscript.braces:
            changed, self.row_lines[path] = arrays.delete(array, where), []
        else:
            value = _cell(value) if subscript.braces else as_array(value)
            changed = arrays.assign(array, where, value)
        self._spend(changed.size if changed is not array else arrays.select(array, where).size)
        struct[path[-1]] = changed

    def _copy(self, value: Any, depth: int = 0) -> Any:
        """Variables share nothing, so that a subscript can be assigned in place."""
        if depth > MAX_NESTING:
            raise EvaluationError(f"structs nest deeper than the limit of {MAX_NESTING}")
        if isinstance(value, dict):
            self._spend(_ELEMENTS_PER_FIELD * len(value))
            return {field: self._copy(inner, depth + 1) for field, inner in value.items()}
        if isinstance(value, str):
            return value
        self._spend(as_array(value).size)
        return as_array(value).copy()

    def _spend(self, elements: int) -> None:
        self._budget -= elements
        if self._budget < 0:
            raise EvaluationError("the file computes far more than a case of its size needs")

    def _value(self, expression: syntax.Expression) -> Any:
        match expression:
            case syntax.Reference():
                return self._look_up(expression)
            case syntax.Matrix():
                value = self._matrix(expression)
            case syntax.Unary(operator, operand):
                numbers = as_numbers(self._value(operand))
                value = numbers if operator == "+" else -numbers if operator == "-" else numbers == 0
            case syntax.Chain(first, rest):
                value = self._value(first)
                for operator, operand in rest:
                    value = arrays.operate(operator, value, self._value(operand))
                    self._spend(value.size)
            case syntax.Range(bounds):
                start, *step, stop = (as_scalar(self._value(bound)) for bound in bounds)
                if len(step) > 1:
                    raise EvaluationError("a range has too many colons")
                value = arrays.span(start, step[0] if step else 1, stop)
            case _:
                return expression
        self._spend(value.size)
        return value

    def _look_up(self, reference: syntax.Reference) -> Any:
        name, steps = reference.name, reference.steps
        if name in self.variables:
            value = self.variables[name]
        elif name == "end" and self._ends:
            value = float(self._ends[-1])
        elif name in arrays.CONSTANTS:
            value = arrays.CONSTANTS[name]
        elif name in arrays.FUNCTIONS:
            value, steps = self._call(name, steps[0] if steps else None), steps[1:]
        else:
            is_column = any(name in columns for columns in INDEX_FUNCTIONS.values())
            hint = "write define_constants first" if is_column else "other files and functions are never run"
            raise InputError(self._source, f"line {reference.line}: {name[:40]} is not defined; {hint}")
        for step in steps:
            value = self._step(value, step)
        return value

    def _step(self, value: Any, step: str | syntax.Subscript) -> Any:
        if isinstance(step, str):
            if not isinstance(value, dict) or step not in value:
                raise EvaluationError(f"there is no field {step}")
            return value[step]
        chosen = arrays.select(as_array(value), self._subscripts(step, as_array(value)))
        self._spend(chosen.size)
        if step.braces and (chosen.dtype != object or chosen.size != 1):
            raise EvaluationError("braces must pick one element of a cell array")
        return chosen.item() if step.braces else chosen

    def _call(self, name: str, step: str | syntax.Subscript | None) -> Any:
        given = step.arguments if isinstance(step, syntax.Subscript) else []
        values = [self._value(argument) for argument in given if argument is not None]
        try:
            inspect.signature(arrays.FUNCTIONS[name]).bind(*given)
            inspect.signature(arrays.FUNCTIONS[name]).bind(*values)
        except TypeError:
            raise EvaluationError(f"{name} is not read with these arguments") from None
        result = arrays.FUNCTIONS[name](*values)
        self._spend(max(np.size(value) for value in (result, *values)) if name != "size" else 0)
        return result

    def _subscripts(self, subscript: syntax.Subscript, array: Array) -> list[Array | None]:
        if len(subscript.arguments) not in (1, 2):
            raise EvaluationError("a matrix takes one or two subscripts")
        extents = array.shape if len(subscript.arguments) == 2 else (array.size,)
        values = []
        for argument, extent in zip(subscript.arguments, extents, strict=True):
            self._ends.append(extent)
            values.append(None if argument is None else as_array(self._value(argument)))
            self._ends.pop()
        return values

    def _matrix(self, matrix: syntax.Matrix) -> Array:
        if matrix.plain and not matrix.braces:
            self._check_widths([len(row) for row in matrix.rows], matrix.lines)
            return np.array(matrix.rows, float) if matrix.rows else np.zeros((0, 0))
        rows = []
        for elements, line in zip(matrix.rows, matrix.lines, strict=True):
            try:
                rows.append(self._row([self._value(element) for element in elements], matrix.braces))
            except EvaluationError as error:
                raise InputError(self._source, f"line {line}: {error}") from None
        self._check_widths([row.shape[1] for row in rows], matrix.lines)
        return arrays.concatenate(rows, axis=0)

    @staticmethod
    def _row(values: list[Any], braces: bool) -> Array:
        if all(isinstance(value, float) for value in values):
            return np.array([values], object if braces else float)
        if all(isinstance(value, str) for value in values):
            if not braces and sum(map(len, values)) > MAX_LINE_CHARACTERS:
                raise EvaluationError(
                    f"the text would exceed the limit of {MAX_LINE_CHARACTERS:,} characters"
                )
            return np.array([values if braces else ["".join(values)]], object)
        return arrays.concatenate([_cell(value) if braces else as_array(value) for value in values], axis=1)

    def _check_widths(self, widths: list[int], lines: list[int]) -> None:
        counts = collections.Counter(width for width in widths if width)
        if len(counts) > 1:
            usual = counts.most_common(1)[0][0]
            errors = [
                f"line {line}: this row has {width} values, but the others have {usual}"
                for width, line in zip(widths, lines, strict=True)
                if width not in (0, usual)
            ]
            raise InputError(self._source, errors)


def _cell(value: Any) -> Array:
    """Return a cell array of one element, which may be text or a number."""
    if not isinstance(value, str) and as_numbers(value).size > 1:
        raise EvaluationError("a cell may hold only text or one number")
    return np.array([[value if isinstance(value, str) else next(as_numbers(value).flat, "")]], object)
