"""The IEEE RTS and its doubled form, against an independent implementation's values and their errors."""

import math
from pathlib import Path

import pytest

import pflow_jax as pf
from pflow_jax.result import load_result

STUDIES = Path(__file__).parents[3] / "studies"
REFERENCE = {
    ("rts79", "case"): {"lolp": (0.00120245, 4.2e-07), "epns_mw": (0.14873, 6.2e-05)},
    ("rts79", "peak"): {"lolp": (0.0846483, 2.6e-06), "epns_mw": (14.7018, 0.00042)},
    ("mrts79", "case"): {"lolp": (0.00491528, 4.8e-06), "epns_mw": (0.696894, 0.0007)},
    ("mrts79", "peak"): {"lolp": (0.386364, 3.2e-05), "epns_mw": (68.6406, 0.0094)},
}
STATION_RELEVANCE = {
    14: (0.137, 0.0009),
    11: (0.09362, 0.0007),
    6: (0.08347, 0.0004),
    10: (0.07041, 0.0007),
    3: (0.06188, 0.0005),
    1: (0.05086, 0.0004),
    2: (0.0324, 0.0003),
    4: (0.03188, 0.0003),
    13: (0.01316, 0.0002),
    9: (0.01252, 0.0003),
    8: (0.01032, 0.0003),
}


def run(system, overrides):
    return pf.run(STUDIES / f"{system}-reliability.toml", overrides)


def assert_agrees(estimate, reference, cov):
    assert abs(estimate.value - reference[0]) < 4 * math.hypot(estimate.stderr, reference[1])
    assert estimate.cov <= cov


@pytest.mark.parametrize(
    ("system", "profile", "curtailment", "cov"),
    [
        ("mrts79", "case", "exact", 0.03),
        ("mrts79", "peak", "penalty", 0.02),
        pytest.param("rts79", "peak", "exact", 0.01, marks=pytest.mark.slow),
        pytest.param("rts79", "case", "penalty", 0.01, marks=pytest.mark.slow),
        pytest.param("mrts79", "case", "penalty", 0.01, marks=pytest.mark.slow),
        pytest.param("mrts79", "peak", "exact", 0.005, marks=pytest.mark.slow),
    ],
)
def test_indices_agree_with_the_reference(system, profile, curtailment, cov):
    result = run(
        system, {"demand.profile": profile, "operation.curtailment": curtailment, "method.target_cov": cov}
    )
    for key, reference in REFERENCE[system, profile].items():
        assert_agrees(result["indices"][key], reference, cov)
    assert (result["reached_target"], result["warnings"]) == (True, [])
    assert sum(bus["eens_mwh"].value for bus in result["buses"]) == pytest.approx(
        result["indices"]["eens_mwh"].value
    )


def test_rts79_reaches_one_percent_in_few_states(tmp_path):
    result = run("rts79", {})
    for key, reference in REFERENCE["rts79", "case"].items():
        assert_agrees(result["indices"][key], reference, 0.01)
    assert result["evaluations"] <= 300_000
    assert_agrees(result["causes"]["generation"]["eens_mwh"], (1176.29846, 0), 0.01)
    result.save(tmp_path)
    stored = load_result(tmp_path)
    assert repr(stored) == repr(result)
    assert len(stored.charts()) == 5


@pytest.mark.slow
def test_ranking_agrees_with_the_reference():
    """Station 5's relevance is 0.00498, on the usual cut, so the cut is moved clear of it."""
    result = pf.run(
        STUDIES / "mrts79-ranking.toml", {"method.min_relevance": 0.007, "method.min_probability": 1e-7}
    )
    assert {(entry["kind"], entry["number"]) for entry in result["ranking"]} == {
        ("station", k) for k in STATION_RELEVANCE
    }
    for entry in result["ranking"]:
        assert_agrees(entry["relevance"], STATION_RELEVANCE[entry["number"]], 0.2)
    assert result["indices"]["lolp"].value == pytest.approx(0.372, abs=1e-3)
    for key, (value, _) in REFERENCE["mrts79", "peak"].items():
        assert result["bounds"][key]["lower"] < value < result["bounds"][key]["upper"]
    assert "station 14 (1 × 700 MW at bus 23)" in repr(result)
    assert result.charts()[0].labels[0].startswith("station 14")


@pytest.fixture(scope="module")
def unscreened():
    return run("mrts79", {"method.name": "monte-carlo", "method.samples": 100_000})["indices"]


@pytest.mark.parametrize("algorithm", ["k-means", "k-medoids", "som"])
def test_clustering_skips_most_states_and_can_only_lose_failures(unscreened, algorithm):
    method = {"name": "clustering", "samples": 100_000, "pilot_samples": 100_000, "algorithm": algorithm}
    result = run("mrts79", {"method": method | {"audit_fraction": 0}})
    assert result["clustering"]["evaluated_share"] < 0.4
    assert 0.7 * unscreened["lolp"].value < result["indices"]["lolp"].value <= unscreened["lolp"].value
    assert "can only be too low" in result["warnings"][0]


def test_the_audit_finds_what_the_classes_miss():
    """With only 25 training states, the classes miss much."""
    method = {"name": "clustering", "samples": 300_000, "pilot_samples": 10_000, "clusters": 25}
    biased, audited = (
        run("mrts79", {"method": method | {"audit_fraction": x}})["indices"]["lolp"] for x in (0, 0.3)
    )
    reference = REFERENCE["mrts79", "case"]["lolp"]
    assert biased.value < reference[0] - 4 * biased.stderr
    assert_agrees(audited, reference, 0.05)


@pytest.mark.slow
def test_rts_gmlc_reaches_two_percent_despite_its_radial_buses(public_cases):
    """Most of its LOLP comes from two single outages that a tilt toward high load would starve."""
    from benchmarks.reliability import rts_gmlc_study

    study = rts_gmlc_study(public_cases / "rts-gmlc", hourly=True)
    result = pf.run(study, {"method.max_samples": 300_000})
    assert result["reached_target"]
    assert not any("degenerated" in warning for warning in result["warnings"])
    adequacy = pf.run(study | {"kind": "adequacy", "outages": {"units": study["outages"]["units"]}})
    assert_agrees(result["causes"]["generation"]["epns_mw"], adequacy["indices"]["epns_mw"], 0.03)
