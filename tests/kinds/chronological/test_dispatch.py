"""One hour's dispatch, against a linear programme and a bisection, and its laws over a history."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from pflow_jax.kinds.chronological.dispatch import Stores, dispatch, room_for_stores
from tests.kinds.chronological.referee import least_shed

pytestmark = pytest.mark.unoptimised

LINKS = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2), (3, 0)]


def stores_of(areas, rng, samples, **given):
    """Each sample has stores of its own. Whole numbers make levels tie."""
    shape = len(areas), 1, samples
    power = 10.0 * rng.integers(1, 6, shape)
    fields = {
        "power_mw": power,
        "charge_mw": power,
        "size": power * rng.integers(1, 6, shape),
        "charge_efficiency": rng.choice([0.5, 0.85, 1], shape),
        "discharge_efficiency": rng.choice([0.9, 1], shape),
        "kept": rng.choice([0.95, 1], shape),
        "initial_charge": np.ones(shape),
        "in_service": np.ones(shape),
    }
    return Stores(**fields | given, areas=areas)


@jax.jit
def one_hour(stores, charge, working, margins_mw, ties_mw):
    """Return the shed, the charge, and each store's net MW."""
    room = room_for_stores(list(margins_mw), ties_mw, stores.n_areas)
    shed_mw, after = dispatch(stores, charge, working, room)
    fall = stores.kept * charge - after
    return (
        shed_mw,
        after,
        jnp.where(fall > 0, fall * stores.discharge_efficiency, fall / stores.charge_efficiency),
    )


def random_hour(areas, n_areas, samples, links=()):
    rng = np.random.default_rng(1)
    stores = stores_of(areas, rng, samples)
    charge = stores.size * rng.choice([0, 0.25, 0.5, 1, rng.random()], stores.size.shape)
    working = 1.0 * (rng.random(charge.shape) < 0.85)
    margins_mw = 5.0 * rng.integers(-20, 21, (n_areas, 1, samples))
    ties_mw = {link: 10.0 * rng.integers(0, 5, (1, samples)) for link in links}
    found = jax.device_get(one_hour(stores, charge, working, margins_mw, ties_mw))
    return stores, stores.kept * charge, working, margins_mw, ties_mw, *found


def limits(stores, charge, working):
    given = working * np.minimum(stores.power_mw, stores.discharge_efficiency * charge)
    return given, working * np.minimum(stores.power_mw, (stores.size - charge) / stores.charge_efficiency)


def test_one_level_serves_all_the_stores_of_a_node():
    stores, charge, working, margins_mw, _, shed_mw, _, net_mw = random_hour((0, 0, 0), 1, 300)
    power, a, b = stores.power_mw, stores.charge_efficiency, stores.discharge_efficiency
    hours, (most_given, most_taken) = b * charge / power, limits(stores, charge, working)
    for k, margin_mw in enumerate(margins_mw[0, 0]):

        def net(level, k=k, margin_mw=margin_mw):
            if margin_mw < 0:
                return np.clip(power * (hours - level), 0, most_given)[:, 0, k]
            return -np.clip(power * (level - hours) / (a * b), 0, most_taken)[:, 0, k]

        total = np.clip(-margin_mw, net(99).sum(), net(-99).sum())
        level = optimize.brentq(lambda z, total=total: net(z).sum() - total, -99, 99, xtol=1e-13)
        np.testing.assert_allclose(net_mw[:, 0, k], net(level), atol=1e-7)
        assert shed_mw[0, k] == pytest.approx(max(-margin_mw - total, 0), abs=1e-7)


def test_stores_in_areas_give_only_what_helps_and_take_all_that_does_no_harm():
    areas = 0, 0, 1, 2
    stores, charge, working, margins_mw, ties_mw, shed_mw, _, net_mw = random_hour(areas, 4, 60, LINKS)
    most_given, most_taken = limits(stores, charge, working)
    assert (net_mw <= most_given + 1e-7).all() and (-net_mw <= most_taken + 1e-7).all()
    hours = (stores.discharge_efficiency * charge - net_mw.clip(min=0)) / stores.power_mw
    for k in range(60):

        def shed_with(mw, k=k):
            ties = {link: capacity[0, k] for link, capacity in ties_mw.items()}
            return least_shed(margins_mw[:, 0, k] + np.bincount(areas, mw, 4), ties)

        net, least = net_mw[:, 0, k], shed_with(most_given[:, 0, k])
        assert (shed_mw[0, k], shed_with(net)) == pytest.approx((least, least), abs=1e-6)
        assert net.clip(min=0).sum() == pytest.approx(shed_with(0 * net) - least, abs=1e-6)
        more = 0.01 * np.eye(4)
        for i in np.flatnonzero(-net < most_taken[:, 0, k] - 0.01):
            assert shed_with(net - more[i]) > least + 1e-3
        # No store with more hours left could have given in another's place.
        for i, j in np.argwhere(hours[:, 0, k, None] > hours[:, 0, k] + 0.01):
            if net[j] > 0.01 and net[i] < most_given[i, 0, k] - 0.01:
                assert shed_with(net + more[i] - more[j]) > least + 1e-3


@jax.jit
def history(stores, charge, margins_mw):
    def step(charge, margin_mw):
        shed_mw, after, net_mw = one_hour(stores, charge, 1.0, margin_mw[None], {})
        return after, (shed_mw, after, net_mw)

    return jax.lax.scan(step, charge, margins_mw)[1]


MARGINS_MW = np.random.default_rng(2).normal(10, 60, (100, 1, 400)).round()


def test_energy_balances_in_every_hour():
    stores = stores_of((0, 0, 0), np.random.default_rng(3), 400)
    shed_mw, charge, net_mw = jax.device_get(history(stores, stores.size / 2, MARGINS_MW))
    spilled_mw = MARGINS_MW + net_mw.sum(1) + shed_mw
    assert (spilled_mw > -1e-7).all() and (shed_mw > -1e-7).all()
    np.testing.assert_allclose(spilled_mw[MARGINS_MW < 0], 0, atol=1e-7)
    assert (net_mw * MARGINS_MW[:, None] < 1e-6).all() and (abs(net_mw) < stores.power_mw + 1e-7).all()
    assert (charge > -1e-7).all() and (charge < stores.size + 1e-7).all()
    assert (shed_mw <= (-MARGINS_MW).clip(min=0) + 1e-7).all()
    assert (shed_mw > 1).mean() > 0.05 and (net_mw > 1).mean() > 0.05


def test_more_charge_never_becomes_less():
    stores = stores_of((0, 0, 0), rng := np.random.default_rng(4), 400)
    less, more = np.sort(stores.size * rng.random((2, *stores.size.shape)), axis=0)
    (shed_mw, charge, _), (less_shed_mw, more_charge, _) = (
        history(stores, x, MARGINS_MW) for x in (less, more)
    )
    assert (less_shed_mw <= shed_mw + 1e-7).all() and (more_charge >= charge - 1e-7).all()
    assert less_shed_mw.sum() < shed_mw.sum()


@pytest.mark.parametrize("areas", [(0,), (0, 0, 0)])
@pytest.mark.parametrize("grown", [("size",), ("power_mw", "charge_mw", "size")])
def test_more_storage_never_adds_unserved_energy(areas, grown):
    # Several stores need equal losses for this: levelling may give a lossy one the surplus of a better one.
    ones = np.ones((len(areas), 1, 400))
    alike = {"charge_efficiency": 0.85 * ones, "discharge_efficiency": 0.9 * ones, "kept": ones}
    stores = stores_of(areas, rng := np.random.default_rng(5), 400, **alike if len(areas) > 1 else {})
    factor = rng.choice([1, 1.5, 3], ones.shape)
    larger = dataclasses.replace(stores, **{x: factor * getattr(stores, x) for x in grown})
    before, after = (history(x, x.size, MARGINS_MW)[0].sum(0) for x in (stores, larger))
    assert (after <= before + 1e-6).all() and (after < before - 1).mean() > 0.5
