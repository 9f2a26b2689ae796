"""Quantities given as functions of a solution. The DC model keeps their compilation short."""

import functools
import json

import jax.numpy as jnp
import pytest

import pflow_jax as pf
from pflow_jax.scenarios.quantities import MonitoredQuantity

pytestmark = pytest.mark.unoptimised

STUDY = {
    "kind": "risk",
    "case": "ieee14",
    "load": [{"buses": [3], "distribution": "normal", "std_pct": 10}],
    "operation": {"network": "dc"},
    "method": {"name": "monte-carlo", "samples": 2000},
}
BUILT_IN = {"quantity": "p_from_mw", "branches": [1, 2]}


def exports_mw(solution):
    return solution.p_from_mw[:2]


def monitored(function, **keys):
    study = pf.load_study(STUDY, {"event": [{"quantity": function, "above": 1, **keys}]})
    return MonitoredQuantity.of(study, study.spec.event[0], "event[1]")


@pytest.mark.filterwarnings("error")
def test_a_function_gives_what_the_same_built_in_quantity_gives():
    events = [BUILT_IN, {"quantity": exports_mw}, {"quantity": lambda solution: solution.p_from_mw[0]}]
    result = pf.run(STUDY, {"event": [event | {"above": 155} for event in events]})
    built_in, vector, number = result.events
    assert 0 < built_in.probability.value == vector.probability.value == number.probability.value < 1
    assert (vector.name, vector.unit, vector.elements[0].name) == ("exports_mw", "MW", "exports_mw[0]")
    assert json.loads(json.dumps(result.study))["event"][1]["quantity"] == "<function exports_mw>"
    assert "exports_mw" in result.to_html()
    with pytest.raises(pf.InputError, match=r"event\[2\].quantity: <function exports_mw> stands for an"):
        pf.load_study(result.study)


def test_an_output_may_be_a_function():
    outputs = [BUILT_IN, {"quantity": lambda solution: solution.p_from_mw[1]}]
    _, built_in, own = pf.run(STUDY, {"kind": "distribution", "output": outputs}).outputs
    assert own.mean == pytest.approx(built_in.mean)


def test_an_output_has_a_column_for_each_entry_of_a_vector():
    outputs = pf.run(STUDY, {"kind": "distribution", "output": [BUILT_IN, {"quantity": exports_mw}]}).outputs
    assert [own.mean.value for own in outputs[2:]] == pytest.approx([x.mean.value for x in outputs[:2]])
    assert [own.name for own in outputs[2:]] == ["exports_mw[0]", "exports_mw[1]"]


def test_functions_of_one_name_stay_apart_and_a_sweep_shares_them():
    keys = STUDY | {
        "event": [{"quantity": lambda solution: 1.0, "above": 0}],
        "limit": [{"quantity": lambda solution: 2.0, "probability": 0.1}],
    }
    study = pf.load_study(keys, {"sweep": {"event.above": [1, 2]}})
    assert [study.functions[x.quantity](None) for x in (*study.spec.event, *study.spec.limit)] == [1, 2]
    assert all(point.functions == study.functions for point in study.sweep.studies)


def test_custom_code_is_a_function_or_a_custom_input():
    plain = pf.load_study(STUDY, {"event": [BUILT_IN | {"above": 1}]})
    assert not plain.has_custom_code
    assert plain.with_inputs(pf.CustomInput("none", 1, lambda point, _: point)).has_custom_code
    assert pf.load_study(STUDY, {"event": [{"quantity": exports_mw, "above": 1}]}).has_custom_code


def test_a_function_named_as_a_built_in_quantity_is_not_taken_for_it():
    def loading_margin(solution, factor):
        return factor * solution.loss_mw

    quantity = monitored(functools.partial(loading_margin, factor=2))
    assert (quantity.default_name, quantity.needs_solution) == ("loading_margin", True)


@pytest.mark.parametrize(
    ("function", "keys", "message"),
    [
        (exports_mw, {"buses": [3]}, "event[1].buses: a function picks its own elements"),
        (lambda solution: solution.vm, {}, "tracing it raised AttributeError"),
        (lambda solution: float(solution.loss_mw), {}, "event[1].quantity: <function lambda> must be a JAX"),
        (lambda solution: None, {}, "from a Solution to a number or a vector"),
        (lambda solution: solution.loss_mw > 1, {}, "returns true or false"),
        (lambda solution: jnp.ones((2, 2)), {}, "not float64 of shape (2, 2)"),
        (lambda solution: 1j * solution.loss_mw, {}, "not complex128 of shape ()"),
    ],
)
def test_a_bad_function_is_named(function, keys, message):
    with pytest.raises(pf.InputError) as refusal:
        monitored(function, **keys)
    assert message in str(refusal.value)
