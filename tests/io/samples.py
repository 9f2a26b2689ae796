"""The small files of our own making, and ways to change them."""

from pathlib import Path

import numpy as np
import pytest

from pflow_jax.errors import InputError

DATA = Path(__file__).parent / "data"


def sample(name, *changes):
    """Return a sample's text with each `(old, new)` applied. The old text must occur exactly once."""
    text = (DATA / name).read_text(encoding="utf-8")
    for old, new in changes:
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return text


def refusal(function, *arguments):
    with pytest.raises(InputError) as caught:
        function(*arguments)
    return str(caught.value)


def assert_same_tables(grid, other, but=(), rtol=0.0):
    assert grid.base_mva == other.base_mva
    for table in ("bus", "gen", "branch", "dcline"):
        for name, values in getattr(grid, table).columns().items():
            if name == "line" or name in but or f"{table}.{name}" in but:
                continue
            expected = getattr(getattr(other, table), name)
            if values.dtype.kind == "f":
                np.testing.assert_allclose(values, expected, rtol=rtol, atol=0, err_msg=f"{table}.{name}")
            else:
                np.testing.assert_array_equal(values, expected, err_msg=f"{table}.{name}")
