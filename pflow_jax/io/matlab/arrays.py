"""MATLAB's operators, functions and indexing on NumPy arrays, which here always have two axes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pflow_jax.io.limits import MAX_CELLS

Array = NDArray[Any]
"""Of floats, of flags, or of objects for a cell array."""


class EvaluationError(Exception):
    """A statement cannot be applied. The evaluator adds the line."""


def as_array(value: Any) -> Array:
    if isinstance(value, str | dict):
        raise EvaluationError(
            f"expected numbers, but found {'text' if isinstance(value, str) else 'a struct'}"
        )
    return np.atleast_2d(value)


def as_numbers(value: Any) -> Array:
    if (array := as_array(value)).dtype == object:
        raise EvaluationError("expected numbers, but found a cell array")
    return array.astype(float, copy=False)


def as_scalar(value: Any) -> float:
    if (array := as_numbers(value)).size != 1 or not np.isfinite(array).all():
        raise EvaluationError("expected one finite number")
    return array.item()


def check_size(*lengths: float) -> None:
    if math.prod(max(length, 1) for length in lengths) > MAX_CELLS:
        raise EvaluationError(f"the matrix would exceed the limit of {MAX_CELLS:,} elements")


def _elementwise(function: Callable[..., Array], left: Any, right: Any) -> Array:
    left, right = as_numbers(left), as_numbers(right)
    try:
        check_size(*np.broadcast_shapes(left.shape, right.shape))
    except ValueError:
        raise EvaluationError(f"the sizes {_size_of(left)} and {_size_of(right)} do not match") from None
    return function(left, right)


_OPERATORS: dict[str, Callable[..., Array]] = {
    spelling: function
    for spellings, function in {
        "+": np.add,
        "-": np.subtract,
        "* .*": np.multiply,
        "/ ./": np.divide,
        "^ .^": np.power,
        "<": np.less,
        "<=": np.less_equal,
        ">": np.greater,
        ">=": np.greater_equal,
        "==": np.equal,
        "~= !=": np.not_equal,
        "& &&": np.logical_and,
        "| ||": np.logical_or,
    }.items()
    for spelling in spellings.split()
}


def operate(operator: str, left: Any, right: Any) -> Array:
    if operator == "'":
        return as_array(left).T
    left, right = as_numbers(left), as_numbers(right)
    if operator == "*" and left.shape[1] == right.shape[0] == 1:
        return _elementwise(np.multiply, left, right)  # an outer product, as in ones(n, 1) * row
    many_left, many_right = left.size != 1, right.size != 1
    if {"*": many_left and many_right, "/": many_right, "^": many_left or many_right}.get(operator):
        raise EvaluationError(f"matrix algebra is not read; write .{operator} to work element by element")
    return _elementwise(_OPERATORS[operator], left, right)


def span(start: float, step: float, stop: float) -> Array:
    """Return `start:step:stop`."""
    steps = max((stop - start) / step, -1) if step else -1
    check_size(steps)
    return start + step * np.arange(math.floor(steps + 1e-10) + 1.0)[None]


def concatenate(parts: list[Array], axis: int) -> Array:
    parts = [part for part in parts if part.size]
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise EvaluationError("the parts of this matrix do not fit together")
    check_size(sum(part.size for part in parts))
    return np.concatenate(parts, axis) if parts else np.zeros((0, 0))


def select(array: Array, subscripts: list[Array | None]) -> Array:
    """Return `array(subscripts)`, where None is a bare colon."""
    if len(subscripts) == 2:
        rows, columns = (_positions(*pair) for pair in zip(subscripts, array.shape, strict=True))
        check_size(len(rows), len(columns))
        return array[np.ix_(rows, columns)]
    (subscript,) = subscripts
    chosen = array.T.flat[_positions(subscript, array.size)]
    if subscript is None:
        return chosen[:, None]
    if min(array.shape) == 1 < array.size and min(subscript.shape) <= 1:
        return chosen[None] if len(array) == 1 else chosen[:, None]
    if subscript.dtype == bool:
        return chosen[None] if len(subscript) == 1 else chosen[:, None]
    return chosen.reshape(subscript.shape, order="F")


def assign(array: Array, subscripts: list[Array | None], value: Array) -> Array:
    """Apply `array(subscripts) = value`, in place unless the array has to grow."""
    if (array.dtype == object) != (value.dtype == object) and array.size:
        raise EvaluationError("numbers and cell arrays cannot be mixed")
    array = array.astype(np.result_type(array, value), copy=False)
    if len(subscripts) == 1 and min(array.shape) > 1:
        positions = _positions(subscripts[0], array.size)
        array.T.flat[positions] = _fitted(value, (len(positions), 1)).ravel()
        return array
    subscripts = _on_both_axes(array, subscripts)
    extents = array.shape if array.size else value.shape
    rows, columns = (_positions(*pair, grow=True) for pair in zip(subscripts, extents, strict=True))
    check_size(len(rows), len(columns))
    growth = [max(at.max(initial=-1) + 1 - n, 0) for at, n in zip((rows, columns), array.shape, strict=True)]
    if any(growth):
        check_size(*np.add(array.shape, growth).tolist())
        array = np.pad(array, [(0, more) for more in growth])
    array[np.ix_(rows, columns)] = _fitted(value, (len(rows), len(columns)))
    return array


def delete(array: Array, subscripts: list[Array | None]) -> Array:
    """Return what `array(subscripts) = []` leaves."""
    rows, columns = _on_both_axes(array, subscripts)
    if rows is not None and columns is not None:
        raise EvaluationError("only whole rows or columns can be deleted")
    axis, subscript = (0, rows) if columns is None else (1, columns)
    return np.delete(array, _positions(subscript, array.shape[axis]), axis)


def _on_both_axes(array: Array, subscripts: list[Array | None]) -> list[Array | None]:
    if len(subscripts) == 2:
        return subscripts
    if min(array.shape) > 1:
        raise EvaluationError("give a row and a column")
    return [subscripts[0], None] if len(array) > 1 else [None, subscripts[0]]


def _positions(subscript: Array | None, extent: int, grow: bool = False) -> Array:
    if subscript is None:
        return np.arange(extent)
    numbers = as_numbers(subscript).ravel(order="F")
    numbers = np.flatnonzero(numbers) + 1 if subscript.dtype == bool else numbers
    wrong = (numbers != np.round(numbers)) | (numbers < 1) | (numbers > (MAX_CELLS if grow else extent))
    if wrong.any():
        raise EvaluationError(f"the index {numbers[wrong][0]:g} is not a whole number from 1 to {extent}")
    return numbers.astype(np.int64) - 1


def _fitted(value: Array, shape: tuple[int, int]) -> Array:
    if value.size == 1 or value.shape == shape:
        return value
    if min(shape) <= 1 and min(value.shape) <= 1 and value.size == math.prod(shape):
        return value.reshape(shape)
    raise EvaluationError(f"{_size_of(value)} values cannot fill {shape[0]}×{shape[1]} places")


def _size_of(array: Array) -> str:
    return "×".join(map(str, array.shape))


def _filled(value: float, rows: Any, columns: Any = None) -> Array:
    if columns is None and as_numbers(rows).size == 2:
        rows, columns = as_numbers(rows).flat
    shape = [max(int(as_scalar(n)), 0) for n in (rows, rows if columns is None else columns)]
    check_size(*shape)
    return np.full(shape, value)


def _size(array: Any, axis: Any = None) -> Array:
    shape = as_numbers(as_array(array).shape)
    return shape if axis is None else select(shape, [as_numbers(axis)])


def _find(array: Any) -> Array:
    numbers = as_numbers(array)
    found = np.flatnonzero(numbers.T) + 1.0
    return found[None] if len(numbers) == 1 else found[:, None]


def _reduce(function: Any, array: Any, other: Any = None) -> Array:
    if other is not None and function is not np.add:
        return _elementwise(function, array, other)
    numbers = as_numbers(array)
    if other is not None or not numbers.size:
        raise EvaluationError("only a whole, non-empty matrix can be summed or searched")
    return function.reduce(numbers, axis=int(len(numbers) == 1), keepdims=True)


def _empty_struct() -> dict[str, Any]:
    return {}


def _of_numbers(function: Callable[[Array], Array]) -> Callable[[Any], Array]:
    return lambda array: function(as_numbers(array))


_SAME_IN_NUMPY = (
    "abs acos asin atan ceil cos deg2rad exp floor isinf isnan log log10 rad2deg sign sin sqrt tan"
)
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_numbers(getattr(np, name)) for name in _SAME_IN_NUMPY.split()},
    "round": _of_numbers(lambda x: np.trunc(x + np.copysign(0.5, x))),
    "find": _find,
    "isempty": lambda array: as_array(array).size == 0,
    "ismember": lambda array, among: np.isin(as_numbers(array), as_numbers(among)),
    "length": lambda array: float(max(as_array(array).shape) if as_array(array).size else 0),
    "max": functools.partial(_reduce, np.fmax),
    "min": functools.partial(_reduce, np.fmin),
    "numel": lambda array: float(as_array(array).size),
    "ones": functools.partial(_filled, 1.0),
    "size": _size,
    "struct": _empty_struct,
    "sum": functools.partial(_reduce, np.add),
    "zeros": functools.partial(_filled, 0.0),
}
CONSTANTS = {
    "pi": np.pi,
    "eps": float(np.finfo(float).eps),
    "true": True,
    "false": False,
    **dict.fromkeys(("Inf", "inf"), np.inf),
    **dict.fromkeys(("NaN", "nan"), np.nan),
}
