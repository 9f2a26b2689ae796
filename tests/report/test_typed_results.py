"""A result's keys as attributes."""

import copy
import json
import math
import pickle
from pathlib import Path

import pytest

import pflow_jax as pf
from pflow_jax.kinds import KINDS, part_of_kind
from pflow_jax.kinds.any_result import AnyResult
from pflow_jax.report.record import Named, Record, declared, unpacked

RELEASED = Path(__file__).parents[1] / "released"
FOLDERS = sorted(path.parent for path in RELEASED.glob("*/*/result.json"))
ADEQUACY = {
    "kind": "adequacy",
    "case": "rts79",
    "outages": {"units": "case"},
    "added_unit": [{"capacity_mw": 100, "forced_outage_rate": 0.1}],
}
# Declared keys that no stored result has: they need other settings.
NOT_STORED = {
    "risk.Event": {
        "below",
        "bounds",
        "conditional_means",
        "floor",
        "exceedance",
        "contingencies",
        "scenarios",
        "unexamined",
    },
    "report.Network": {"x", "y"},
    "report.SweepPoint": {"elements"},
    "stability.Place": {"collapse_share"},
    "risk.Element": {"bus", "probability"},
    "risk.Result": {"enumeration"},
    "distribution.Output": {"bus", "below"},
    "distribution.Result": {"enumeration"},
    "ranking.Result": {
        *["clustering", "convergence", "settled_by", "contingencies", "scenarios", "unexamined", "yearly"]
    },
    "reliability.Result": {"contingencies", "scenarios", "unexamined"},
    "stability.Result": {"contingencies", "scenarios", "unexamined"},
}


def stored(name):
    return pf.load_result(RELEASED / "format-2" / name)


def check(value, hint, seen):
    """Assert that a value has its declared type throughout, and note the keys that each class showed."""
    declared_as, item = unpacked(hint)
    if value is None:
        return
    assert isinstance(value, int | float if declared_as is float else declared_as)
    if isinstance(value, list):
        for entry in value:
            check(entry, item, seen)
    elif isinstance(value, Named):
        for key in value:
            check(value[key], item, seen)
    elif isinstance(value, Record):
        check_keys(value, declared_as, seen)


def check_keys(record, declared_as, seen):
    seen.setdefault(declared_as, set()).update(record)
    for key in record:
        hint = Named[float] if key == "values" else declared(declared_as)[key]
        check(getattr(record, key), hint, seen)
        assert key in dir(record)


def test_the_declarations_and_the_results_agree():
    seen = {}
    for result in (
        *map(pf.load_result, FOLDERS),
        pf.run(ADEQUACY),
        pf.run(RELEASED / "format-1/reliability/study.toml"),
    ):
        check_keys(result, part_of_kind("result", result.kind).Result, seen)
    for record, keys in seen.items():
        unseen = declared(record).keys() - keys - {"sweep", "names"}
        assert unseen <= NOT_STORED.get(f"{record.__module__.split('.')[-2]}.{record.__name__}", set()), (
            record
        )


def test_a_type_checker_is_told_of_every_kind():
    assert all(issubclass(AnyResult, part_of_kind("result", kind).Result) for kind in KINDS)


def test_attributes_give_what_the_keys_give():
    risk, reliability = stored("risk"), stored("reliability-enumeration")
    assert risk.events[0].probability.value == risk["events"][0]["probability"].value > 0
    assert risk.events[0].below is None and risk.events[0].above == risk["events"][0]["above"]
    assert type(risk["events"][0]) is dict and risk.events == risk["events"]
    assert reliability.buses[0].id == reliability["buses"][0]["id"]
    assert dict(reliability.indices.items()) == reliability["indices"]
    assert reliability.bounds.lolp.upper == reliability.bounds["lolp"].upper > reliability.indices.lolp.value
    assert json.loads(json.dumps(risk.study)) == risk["study"]


def test_keys_that_are_methods_or_no_identifiers():
    output, sweep = stored("distribution").outputs[0], stored("sweep-reliability")
    assert output.quantiles[0.5] == output.quantiles["0.5"] == output["quantiles"]["0.5"]
    point, plain = sweep.sweep.points[1], sweep["sweep"]["points"][1]
    assert dict(point.values) == plain["values"] and dict(point) == plain
    assert point.indices.lolp == plain["indices"]["lolp"]


def test_a_number_stored_as_null_is_nan():
    assert math.isnan(pf.Result({"kind": "stability", "base_loading_margin": None}).base_loading_margin)


def test_a_key_that_is_not_declared_is_an_attribute_too():
    assert pf.Result({"kind": "risk", "later": [{"share": pf.Estimate(0.5)}]}).later[0].share.value == 0.5


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda result: result.event, "Result has no 'event'; did you mean events?"),
        (lambda result: result.events[0].probabilty, "did you mean probability?"),
        (lambda result: result.events[0].convergence.sample, "did you mean samples?"),
        (lambda result: result.design, "Result has no 'design'; this study did not produce it"),
    ],
)
def test_a_wrong_attribute_is_named(read, message):
    with pytest.raises(AttributeError) as refusal:
        read(stored("risk"))
    assert message in str(refusal.value)


@pytest.mark.parametrize("again", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_results_and_their_parts_pickle_and_copy(again):
    result = stored("distribution")
    quantiles = result.outputs[0].quantiles
    assert again(result).to_dict() == result.to_dict()
    assert again(result).outputs[0].quantiles[0.5] == again(quantiles)[0.5] == quantiles[0.5]
