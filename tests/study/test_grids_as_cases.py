"""A study whose case is a grid, or a grid and a point."""

import json

import numpy as np
import pytest

import pflow_jax as pf
from tests.io.samples import DATA

RTS = {"kind": "adequacy", "case": "rts79", "outages": {"units": "case"}, "demand": {"profile": "case"}}


def with_loads(factor):
    grid, point = pf.load_case("rts79")
    return grid, point.replace(load_p_mw=factor * np.asarray(point.load_p_mw))


def test_an_unchanged_built_in_grid_is_its_name():
    grid, point = pf.load_case("rts79")
    assert pf.load_case(grid)[0] is grid
    for case in (grid, (grid, point)):
        study = pf.load_study(RTS | {"case": case})
        assert study.spec == pf.load_study(RTS).spec and not study.hashes


def test_the_point_counts_and_the_built_in_data_stay():
    result = pf.run(RTS, {"case": with_loads(1.1)})
    assert result.indices.lolp.value == pytest.approx(pf.run(RTS, {"scale.load": 1.1}).indices.lolp.value)
    assert json.loads(json.dumps(result.study))["case"] == "<Grid rts79>"
    with pytest.raises(pf.InputError, match="case: <Grid rts79> stands for an object given in Python"):
        pf.run(result.study)


def test_the_hash_follows_the_contents():
    first, same, other = (pf.load_study(RTS, {"case": with_loads(x)}).hashes for x in (1.1, 1.1, 1.2))
    assert first == same != other and list(first) == ["<Grid rts79>"]


def test_a_sweep_over_a_grid_matches_one_over_its_file():
    path = DATA / "five_bus.m"
    grid = pf.load_case(path)[0]
    units = [{"bus": grid.gen.bus[0], "count": 4, "capacity_mw": 300, "forced_outage_rate": 0.1}]
    keys = {"kind": "adequacy", "outages": {"units": units}, "sweep": {"scale.load": [1, 2]}}
    of_grid, of_file = (pf.run(keys, {"case": case}) for case in (grid, path))
    assert of_grid.to_dict()["sweep"] == of_file.to_dict()["sweep"]
    assert of_grid.study["case"] == "<Grid five_bus.m>"


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (lambda grid, point: point, "case: expected a built-in name, a path, or from load_case a Grid"),
        (lambda grid, point: (point, grid), "case: expected a built-in name"),
        (lambda grid, point: (grid, pf.load_case("ieee14")[1]), "case: load_p_mw has the shape (14,)"),
        (lambda grid, point: with_loads(np.nan), "case: bus 1: load_p_mw is nan"),
        (lambda grid, point: pf.with_base(*with_loads(2)), "a changed grid of rts79 comes with no outage"),
        (
            lambda grid, point: (grid, point.replace(gen_on=np.arange(grid.n_gen) != 2)),
            "outages.units: the point has generator 3 off",
        ),
    ],
)
def test_a_bad_case_is_named(case, message):
    with pytest.raises(pf.InputError) as refusal:
        pf.load_study(RTS, {"case": case(*pf.load_case("rts79"))})
    assert message in str(refusal.value)
