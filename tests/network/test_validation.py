import dataclasses

import numpy as np
import pytest

from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BranchTable, BusTable, GenTable
from pflow_jax.network.validation import find_errors, find_warnings, validate

GRID = Grid(
    "chain",
    100.0,
    BusTable.of(id=[8, 3, 20], type=[3, 2, 1], load_p_mw=[0, 0, 10]),
    GenTable.of(bus=[8, 3, 3], line=[11, 12, 13]),
    BranchTable.of(from_bus=[8, 3], to_bus=[3, 20], x_pu=0.1),
)


def changed(**tables):
    return dataclasses.replace(
        GRID, **{name: getattr(GRID, name).replace(**new) for name, new in tables.items()}
    )


def test_every_error_is_listed_at_once():
    grid = changed(
        bus={"type": [1, 2, 7], "load_q_mvar": [np.nan, 0, 0]},
        gen={"bus": [8, 301, 3], "vm_pu": [1, 1, 138]},
        branch={"x_pu": [0, 0.1], "tap": [1, -1]},
    )
    with pytest.raises(InputError) as caught:
        validate(grid)
    assert caught.value.faults == (
        "bus 8: load_q_mvar is nan; it must be a finite number",
        "bus 20: the type is 7; it must be 1 (PQ), 2 (PV), 3 (slack) or 4 (isolated)",
        "there is no slack bus; mark the bus whose generator balances the system",
        "line 12: gen 2: bus 301 is not in the bus table",
        "line 13: gen 3: the voltage set point at bus 3 is 138; it must be in per unit, near 1",
        "branch 1: r and x are both 0; give it an impedance or merge buses 8 and 3",
        "branch 2: the tap ratio is -1; it must be positive",
    )


def test_a_repeated_bus_number():
    assert find_errors(changed(bus={"id": [8, 3, 3]}, branch={"to_bus": [3, 8]})) == [
        "bus 3: an earlier bus has the same number"
    ]


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"gen": {"on": [True, False, False], "vm_pu": [1, 0, 0]}},
        {"bus": {"type": [3, 3, 1]}},
        {"bus": {"type": [3, 1, 1]}},
        {"bus": {"type": [3, 2, 4]}, "branch": {"x_pu": [0.1, 0]}},
    ],
    ids=["plain", "PV bus with no generator left", "two slacks", "generators on a PQ bus", "isolated bus"],
)
def test_what_is_unusual_but_sound_passes(tables):
    assert find_errors(changed(**tables)) + find_warnings(changed(**tables)) == []


@pytest.mark.parametrize(
    ("tables", "doubt"),
    [
        ({"branch": {"on": [True, False]}}, "No generator is connected to the load at bus 20"),
        ({"branch": {"on": [False, True]}}, "No slack bus is connected to the generators at bus 3"),
        ({"gen": {"on": [False, True, True]}}, "No generator is in service at slack bus 8"),
        (
            {"branch": {"from_bus": [8, 20]}, "bus": {"load_p_mw": 0}},
            "A branch has both of its ends at bus 20",
        ),
        ({"gen": {"vm_pu": [1, 1.01, 1.02]}}, "The generators at bus 3 have different voltage set points"),
    ],
)
def test_what_may_surprise_is_a_warning(tables, doubt):
    assert not find_errors(changed(**tables))
    assert find_warnings(changed(**tables))[0].startswith(doubt)
