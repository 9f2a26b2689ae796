"""Whatever happens to a file, a reader gives a result or our own error, which names the line."""

import os
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pflow_jax.errors import InputError
from pflow_jax.io.case import read_grid
from pflow_jax.io.equipment import read_branch_outages, read_units
from pflow_jax.io.series import read_correlation, read_profile, read_series
from tests.io.samples import DATA, sample
from tests.io.test_anarede import DC_LINK
from tests.io.test_psse import as_old_version, as_version
from tests.io.test_rawx import DEVICES, as_rawx

GRID = read_grid(DATA / "five_bus.m")
STATEMENTS = """define_constants;
k = find(mpc.bus(:, PD) > 25); scale = sqrt(2) ^ 2;
if numel(k) > 1, mpc.bus(k, [PD QD]) = mpc.bus(k, 3:4) * scale; end
mpc.gen(end + 1, :) = [mpc.gen(2, 1:8), max(ones(1, 2), 0)]; mpc.branch(4, :) = []; mpc.bus_name{2} = 'x';
"""
WITH_TOTALS = """Fleet
name,bus,Capacity (kW),FOR,MTTR,status
,,,%,days,
A,40,90000,8,2,In service
B,7,50000,4,36 h,Retired
North total,47,140000,12,,
Total,,140000,,,
"""
LONG = "Year,Month,Day,Period,a\n" + "".join(
    f"2023,10,{n // 24 + 1},{n % 24 + 1},{n / 8}\n" for n in range(610)
)
FILES = {
    "five_bus.m": (sample("five_bus.m") + STATEMENTS, read_grid),
    "five_bus.raw": (sample("five_bus.raw", *DEVICES), read_grid),
    "version_29.raw": (as_old_version(29), read_grid),
    "version_36.raw": (as_version(36), read_grid),
    "five_bus.rawx": (as_rawx(), read_grid),
    "five_bus.cdf": (sample("five_bus.cdf"), read_grid),
    "five_bus.pwf": (sample("five_bus.pwf", ("FIM", f"{DC_LINK}FIM")), read_grid),
    "units.csv": (sample("units.csv"), lambda path: read_units(path, GRID)),
    "totals.csv": (WITH_TOTALS, lambda path: read_units(path, GRID, [])),
    "long.csv": (LONG, read_series),
    "branches.csv": (sample("branches.csv"), lambda path: read_branch_outages(path, GRID)),
    "profile.csv": (sample("profile.csv"), read_profile),
    "wind.csv": (sample("wind.csv"), read_series),
    "correlation.csv": (sample("correlation.csv"), lambda path: read_correlation(path, [7, 12, 315])),
}
JUNK = [
    *"0123456789-+.,;:%'\"/()[]{}=eEQ \t\n\0é²٣",
    "",
    "1e999",
    "1e-320",
    "9" * 30,
    "NaN",
    "Inf",
    "end",
    "...",
    "null",
    "[]",
    "Total",
]
# What concerns the file as a whole has no line.
WHOLE_FILE = "is empty|the case has no|no (slack bus|generator is|buses|correlation)|matrix (is|has)|[bB]ase"
# Rows that a statement computed have none either, and go by their number.
COMPUTED_ROW = r"^(bus|gen|branch) "


def damage(text, random):
    for _ in range(random.randint(1, 3)):
        lines, words = text.split("\n"), list(re.finditer(r"[\w.]+", text))
        at, line, junk = random.randint(0, len(text)), random.randrange(len(lines)), random.choice(JUNK)
        word = random.choice(words) if words else re.match("", text)
        text = random.choice(
            [
                text[:at],
                text[:at] + junk + text[at:],
                text[:at] + junk + text[at + 1 :],
                text[: word.start()] + junk.rjust(len(word[0])) + text[word.end() :],
                text[: word.start()] + "0".rjust(len(word[0])) + text[word.end() :],
                "\n".join(lines[:line] + lines[line + 1 :]),
                "\n".join([*lines[:line], random.choice(lines), *lines[line:]]),
            ]
        )
    return text


@pytest.mark.parametrize("name", FILES)
def test_the_undamaged_file_is_read(name, saved):
    text, read = FILES[name]
    assert read(saved(text, name)) is not None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
@settings(max_examples=int(os.environ.get("PFLOW_JAX_FUZZ_EXAMPLES", "100")), derandomize=True, deadline=None)
@given(random=st.randoms(use_true_random=True))
def test_damage_gives_our_own_error_with_a_line(name, saved, random):
    text, read = FILES[name]
    try:
        read(saved(damage(text, random), name))
    except InputError as error:
        for message in error.errors:
            assert re.search(rf"^line [1-9]|{WHOLE_FILE}", message) or (
                name[-1] == "m" and re.match(COMPUTED_ROW, message)
            )


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("filler", ["1", " ", "1,", "'", "[", "0 ", "a\n", "\n", "%{\n"])
def test_long_runs_of_one_thing_are_dealt_with(name, filler, saved):
    """A pattern that backtracks would hang on these."""
    text, read = FILES[name]
    with pytest.raises(InputError):
        read(saved(text[: len(text) // 5] + filler * 30_000 + "?", name))
