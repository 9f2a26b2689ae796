"""Every error in a study is refused with its place and its cause."""

import pickle

import pytest

import pflow_jax as pf

STUDY = {
    "kind": "risk",
    "case": "ieee14",
    "load": [
        {"buses": [2, 3], "distribution": "normal", "std_pct": 5},
        {"buses": [9], "distribution": "discrete", "values": [1, 2], "probabilities": [0.5, 0.5]},
    ],
    "event": [{"name": "line", "quantity": "flow_mva", "branches": ["3-4"], "above": 30}],
}
UNIT = {"bus": 2, "capacity_mw": 10, "forced_outage_rate": 0.3}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sead": 1}, "sead: unknown key; did you mean seed?"),
        ({"load[1].std_pc": 1}, "load[1].std_pc: unknown key; did you mean std_pct?"),
        ({"load[2].std_pct": 1}, "load[2].std_pct: unknown key; choose from distribution, buses"),
        ({"method.nmae": "x"}, "method.nmae: unknown key; did you mean name?"),
        ({"kind": "risc"}, "kind: there is no kind 'risc'; did you mean risk?"),
        ({"method.name": "mc"}, "method.name: must be 'auto', 'monte-carlo'"),
        ({"seed": "7"}, "seed: expected a whole number, not '7'"),
        ({"seed": True}, "seed: expected a whole number, not true"),
        ({"event": {"above": 1}}, "event: expected a list of entries: write [[event]]"),
        ({"load[1].distribution": "gauss"}, "load[1]: 'distribution' must be one of 'normal', 'discrete'"),
        ({"load[1].std_pct": -5}, "load[1].std_pct: expected one number or one per bus, and none negative"),
        ({"load[1].std_pct": float("nan")}, "load[1].std_pct: expected one number"),
        ({"load[1].std_pct": [1, 2, 3]}, "load[1].std_pct: there are 2 buses but 3 numbers"),
        ({"load[1].buses": [2, 99]}, "load[1].buses: there is no bus 99 in ieee14"),
        ({"load[1].buses": [2, 2]}, "load[1].buses: bus 2 is listed twice"),
        ({"load[2].probabilities": [0.5, 0.4]}, "load[2]: the probabilities sum to 0.9, not to 1"),
        (
            {"load[2].probabilities": [1.5, -0.5]},
            "load[2].probabilities[2]: must be greater than or equal to 0",
        ),
        (
            {"load[1].buses": "all", "load[1].correlation": -0.5},
            "load[1]: no inputs can have these correlations",
        ),
        ({"correlation": [{"between": ["a", "b"], "value": 0.1}]}, "correlation[1].between: 'a' must"),
        ({"event.branches": ["3-9"]}, "event[1].branches: there is no branch 3-9"),
        ({"event.line.branches": [0]}, "there is no branch 0; the rows of ieee14 count from 1 to 20"),
        ({"event.buses": [3]}, "event[1]: flow_mva needs branches or areas, not buses and branches"),
        ({"event.quantity": "loading_pct"}, "none of its branches has a rating"),
        ({"event.quantity": "q_to_mvar", "operation.network": "dc"}, 'needs operation.network = "ac"'),
        ({"case": "nowhere.m"}, "case: there is no file nowhere.m, nor a built-in case"),
        ({"outages.units": "units.csv"}, "outages.units: there is no file units.csv"),
        ({"outages.units": "case"}, "outages.units: ieee14 comes with no outage data for its units"),
        ({"outages.units": [UNIT | {"bus": 77}]}, "outages.units[1].bus"),
        (
            {"outages.units": [UNIT], "outages.rate_scale": 4},
            "outages.rate_scale: it takes an outage rate to 1.2",
        ),
        ({"demand.profile": "case"}, "demand.profile: ieee14 comes with no load profile"),
        (
            {"load.std_pct": 1},
            "cannot set load.std_pct: pick an entry by its name or by its number from 1 to 2",
        ),
        ({"event.0.above": 1}, "cannot set event.0.above: pick an entry"),
    ],
)
def test_an_error_is_named(changes, message):
    with pytest.raises(pf.InputError) as refusal:
        pf.run(STUDY, changes)
    assert message in str(refusal.value)


def test_all_errors_of_the_keys_come_at_once():
    with pytest.raises(pf.InputError) as refusal:
        pf.load_study(STUDY, {"sead": 1, "load[1].std_pct": -1, "solver.tol": 0})
    assert sorted(error.partition(":")[0] for error in refusal.value.errors) == [
        "load[1].std_pct",
        "sead",
        "solver.tol",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "risk"\ncase = ieee14\n', r"s\.toml: not valid TOML: .*line 2"),
        ('format = 2\nkind = "risk"\n', "reads format 1, not 2"),
        ("", "kind: this key is missing"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=["syntax", "format", "empty", "nesting"],
)
def test_a_broken_file_is_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(pf.InputError, match=message):
        pf.load_study(tmp_path / "s.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_reads_the_same_however_it_was_saved_and_finds_files_beside_it(tmp_path, encoding):
    (tmp_path / "units.csv").write_text("bus,capacity_mw,forced_outage_rate\n2,40,0.1\n")
    text = 'kind = "adequacy"\r\ncase = "ieee14"\r\ntitle = "São João"\r\noutages.units = "units.csv"\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    study = pf.load_study(tmp_path / "s.toml", {"scale.generation": 2, "outages.rate_scale": 3})
    assert study.spec.title == "São João" and set(study.hashes) == {"s.toml", "units.csv"}
    assert study.outages.units.capacity_mw == 80 and study.outages.units.forced_outage_rate == pytest.approx(
        0.3
    )


def test_faults_is_an_alias_of_errors():
    error = pickle.loads(pickle.dumps(pf.InputError("feeder.m", faults=["one", "two"])))
    assert error.errors == error.faults == pf.InputError("feeder.m", errors=["one", "two"]).errors
    assert str(error) == "feeder.m has 2 errors:\n  one\n  two"
    assert pf.Study.fault is pf.Study.error
