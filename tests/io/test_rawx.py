import json

import pytest

from pflow_jax.io.case import read_grid
from tests.io.samples import assert_same_tables, refusal, sample
from tests.io.test_psse import THREE_WINDINGS, added

_ = None
WINDING = "windv{0} ang{0} wdg{0}rate1 wdg{0}rate2 wdg{0}rate3"
CONVERTER = "ip{0} nb{0} anmx{0} anmn{0} xc{0} ebas{0} tr{0}"
VSC = "ibus{0} type{0} mode{0} dcset{0} acset{0} aloss{0}"
# The sample with DEVICES, with its fields in an order of their own.
TABLES = {
    "caseid": ("rev sbase ic", [35, 100, 0]),
    "bus": (
        "name ibus baskv ide area vm va",
        [
            ["Rio Azul", 40, 230, 3, 1, 1.04, 2],
            ["São Brás", 7, 230, 2, 1, 1.02],
            ["Ponte", 315, 230, 1, 1],
            ["Vale", 12, 115, 1, 2],
            ["Moinho", 9, 115, 1, 2],
        ],
    ),
    "load": (
        "ibus pl ql stat",
        [[7, 20, 5], [315, 60, 20], [315, 30, 10], [315, 55, 25, 0], [12, 45, 15], [9, 30, -4]],
    ),
    "fixshunt": ("ibus bl stat", [[315, 4, 1], [315, 9, 0]]),
    "generator": (
        "ibus machid pg qg qt qb vs pt pb",
        [
            [40, "1", 110, 0, 150, -100, 1.04, 250, 0],
            [7, "1", 70, 0, 60, -40, 1.02, 120, 0],
            [9, "1", 8, 2, 0, 0, 1, 10, 0],
        ],
    ),
    "acline": (
        "ibus jbus rpu xpu bpu rate1 rate2 rate3 name",
        [
            [40, 7, 0.01, 0.06, 0.08, 200, 220, 220, "123"],
            [40, 315, 0.02, 0.11, 0.12, 150, 165, 165],
            [7, 315, 0.015, 0.09, 0.1, 150, 165, 165],
            [12, 9, 0.04, 0.13, 0.02, 60, 66, 66],
        ],
    ),
    "transformer": (
        f"ibus jbus r1_2 x1_2 {WINDING.format(1)} kbus ckt name cz x2_3 sbase2_3 x3_1 sbase3_1 tab1 "
        f"{WINDING.format(2)} {WINDING.format(3)}",
        [
            [315, 12, 0.002, 0.08, 0.975, 0, 100, 110, 110, *[_] * 8, 1],
            [7, 9, 0.003, 0.12, 1.025, -3, 80, 88, 88],
            [
                315,
                12,
                0,
                0.1,
                1.02,
                0,
                100,
                _,
                _,
                9,
                "3",
                "T3",
                2,
                0.09,
                50,
                0.08,
                40,
                0,
                0.99,
                0,
                50,
                _,
                _,
                1,
                30,
                40,
            ],
        ],
    ),
    "twotermdc": (
        f"name mdc rdc setvl vschd {CONVERTER.format('r')} {CONVERTER.format('i')}",
        [["L", 1, 10, 50, 500, 40, 2, 20, 15, 10, 230, 0.85, 315, 2, 20, 15, 10, 230, 0.85]],
    ),
    "vscdc": (
        f"name mdc rdc {VSC.format(1)} {VSC.format(2)}",
        [["V", 1, 2, 315, 1, 1, 200, 1.01, 100, 12, 2, 2, 24, 0.8, 300]],
    ),
    "impcor": ("itable tap refact imfact", [[1, 0.9, 0.8, 0], [1, 1.0, 1.2, 0]]),
    "swshunt": ("ibus modsw vswhi vswlo binit s1 n1 b1", [[315, 1, 1.05, 0.95, 8, 1, 3, 4]]),
}
DEVICES = (
    added("TRANSFORMER", THREE_WINDINGS.format(status=1)),
    added("TWO-TERMINAL DC", "'L',1,10,50,500\n40,2,20,15,0,10,230,0.85\n315,2,20,15,0,10,230,0.85"),
    added("VSC DC LINE", "'V',1,2\n315,1,1,200,1.01,100\n12,2,2,24,0.8,300"),
    added("IMPEDANCE CORRECTION", "1, 0.9,0.8, 1.0,1.2"),
)


def as_rawx(**changes):
    tables = {name: {"fields": x.split(), "data": data} for name, (x, data) in (TABLES | changes).items()}
    return json.dumps({"network": tables}, ensure_ascii=False).replace("], [", "],\n[")


@pytest.mark.parametrize("name", ["five_bus.rawx", "five_bus.json"])
def test_every_kind_of_record_gives_the_grid_of_raw(name, saved):
    corrected = ("33,0,0.0,0.0\n1.0,0.0\n   7", "33,1\n1.0,0.0\n   7")
    raw = read_grid(saved(sample("five_bus.raw", corrected, *DEVICES), "twin.raw"))
    rawx = read_grid(saved(as_rawx(), name))
    assert_same_tables(rawx, raw)
    assert rawx.controls == raw.controls


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"load": ("ibus pl", [[7, 1], [8, 1]])}, "line 6: bus 8 is not in the bus table"),
        ({"load": ("ibus pl", [[7, "much"]])}, "line 5: load: PL is 'much', which is not a number"),
        (
            {"load": ("ibus pl", [[7, 1, 2]])},
            'line 5: a row of "load" must be a list of at most its 2 fields',
        ),
        ({"ntermdc": ("name nconv mdc", [["M", 3, 1]])}, "multi-terminal DC line: M is in service"),
        ({"facts": ("name ibus jbus", [["U", 7, 315]])}, "U has a series element"),
        (
            {
                "subnode": ("isub inode", [[1, 1], [1, 2]]),
                "subswd": ("isub inode jnode stat", [[1, 1, 2, 0]]),
                "subterm": ("isub inode ibus", [[1, 1, 7], [1, 1, 7], [1, 2, 7], [1, 2, 7]]),
            },
            "open switches split bus 7",
        ),
    ],
)
def test_errors_name_their_line_and_cause(changes, cause, saved):
    assert cause in refusal(read_grid, saved(as_rawx(**changes), "bad.rawx"))
