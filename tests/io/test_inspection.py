import pytest

from pflow_jax.io.inspection import inspect_file
from pflow_jax.report import check
from tests.io.samples import DATA, refusal, sample


@pytest.mark.parametrize(
    ("name", "kind", "item", "text"),
    [
        ("five_bus.raw", "PSS/E RAW", "Load", "185 MW, 46 Mvar"),
        ("five_bus.pwf", "ANAREDE", "Branches", "6 (2 transformers)"),
        ("five_bus.cdf", "IEEE CDF", "Capacity", "not given for every generator"),
        ("five_bus.m", "MATPOWER .m", "Slack", "bus 40"),
        ("units.csv", "units", "Units", "8 in 3 stations"),
        ("branches.csv", "branch outages", "Rows", "3"),
        ("profile.csv", "series", "As a load profile", "5 hours, factors 0.625 to 1, mean 0.826"),
        ("correlation.csv", "correlation", "Buses", "buses 7, 315, 12"),
    ],
)
def test_check_says_what_was_read(name, kind, item, text):
    table = check.tables(inspect_file(str(DATA / name)))[0]
    assert table.title.endswith(f"{name}: {kind}")
    assert dict(table.rows)[item] == text


def test_check_says_what_was_approximated_or_passed_over(saved):
    assert "Shunt switching is not applied" in " ".join(inspect_file(str(DATA / "five_bus.raw"))["warnings"])
    found = inspect_file(str(saved("bus,mw,for,fuel\n1,20,0.1,oil")))
    assert check.tables(found)[1].notes == ["Not used: fuel."]
    assert "cannot serve as a load profile" in inspect_file(str(saved("hour,a,b\n1,2,3")))["warnings"][0]


def test_check_says_what_is_wrong(saved):
    assert "no column forced_outage_rate" in refusal(inspect_file, str(saved("bus,capacity_mw\n1,20")))
    assert "there is no bus 40 in ieee14" in refusal(inspect_file, str(DATA / "units.csv"), "ieee14")
    assert "line 2" in refusal(inspect_file, str(saved(sample("branches.csv", ("0.24", "-1")))))
