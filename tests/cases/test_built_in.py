import numpy as np
import pytest
from pypower.api import case14, case24_ieee_rts, case118

from pflow_jax import cases
from pflow_jax.io.case import read_grid
from tests.io.samples import assert_same_tables

RATINGS = ("rating_mva", "rating_long_mva", "rating_short_mva")


@pytest.mark.parametrize(
    ("name", "peer"), [("ieee14", case14), ("rts79", case24_ieee_rts), ("ieee118", case118)]
)
def test_figures_are_those_of_pypower(name, peer):
    # PYPOWER's copies write 9,900 for no rating, and its case118 marks two nominal transformers as lines.
    but = ("name", "is_transformer", *RATINGS)
    assert_same_tables(cases.built_in_grid(name), read_grid(peer()), but)


def test_rts79_has_the_published_ratings_and_outage_data():
    grid, outages = cases.built_in_grid("rts79"), cases.built_in_outages("rts79")
    assert [getattr(grid.branch, name)[0] for name in RATINGS] == [175, 193, 200]
    units = outages.units
    assert (len(units), units.capacity_mw.sum(), units.station.max()) == (32, 3405, 14)
    np.testing.assert_array_equal(grid.gen.p_max_mw[units.gen], units.capacity_mw)
    assert outages.branches.forced_outage_rate[9] == pytest.approx(1.316757016e-03)
    assert cases.built_in_outages("ieee14") is None
    assert cases.built_in_profile("ieee118") is None


def test_rts79_has_the_published_loss_of_load_expectation():
    units, load_mw = cases.built_in_outages("rts79").units, 2850 * cases.built_in_profile("rts79")
    available = np.ones(1)
    for mw, rate in zip(units.capacity_mw.astype(int), units.forced_outage_rate, strict=True):
        available = np.pad(available * rate, (0, mw)) + np.pad(available * (1 - rate), (mw, 0))
    assert (len(load_mw), load_mw.max()) == (8736, 2850)
    assert available.cumsum()[np.ceil(load_mw - 1e-6).astype(int) - 1].sum() == pytest.approx(
        9.3941755, abs=1e-7
    )
