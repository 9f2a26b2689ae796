import base64
import csv
import html.parser
import io
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import pflow_jax as pf
from pflow_jax.report import export, plots
from pflow_jax.report.content import Bars, Curve, GridMap, Histogram, Lines, Table
from pflow_jax.report.network import lay_out

AWKWARD = '=1+1 <b id="x">&amp; $\\nonsense{$ [red]\x1b[2J 母线'
NETWORK = {"buses": [7, 8, 9], "from_bus": [7, 8], "to_bus": [8, 9]}


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("out")


@pytest.fixture(scope="module")
def result(folder):
    """Its unit table lies in the output folder, under the name of one of the result's tables."""
    (folder / "limits.csv").write_text("bus,capacity_mw,forced_outage_rate\n2,40,0.1\n")
    study = {
        "kind": "distribution",
        "title": AWKWARD,
        "case": "ieee14",
        "load": [{"buses": [3], "distribution": "normal", "std_pct": 10}],
        "outages": {"units": folder / "limits.csv"},
        "operation": {"network": "dc"},
        "output": [{"name": AWKWARD, "quantity": "p_to_mw", "branches": [1], "below": -160}],
    }
    return pf.run(study, out=folder)


def test_the_folder_holds_everything_and_no_input_is_replaced(result, folder):
    names = {path.name for path in folder.iterdir()}
    assert names >= {"result.json", "report.html", "outputs.csv", "quantiles.csv", "limits.result.csv"}
    assert (folder / "limits.csv").read_text().startswith("bus,")


def test_a_stored_result_gives_the_same_page(result, folder):
    assert pf.load_result(folder).to_html() == (folder / "report.html").read_text(encoding="utf-8")


def test_the_page_stands_alone_and_a_name_stays_text(result, folder):
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    for shown in (page, Page(result._repr_html_())):
        assert not {"b", "script", "link", "a"} & {tag for tag, _ in shown.tags}
        assert '<b id="x">&amp;' in shown.text
        assert "\x1b" not in shown.text
    pictures = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(pictures) == len(result.charts()) == 2
    drawn = ElementTree.fromstring(base64.b64decode(pictures[-1].removeprefix("data:image/svg+xml;base64,")))
    assert '<b id="x">&amp; $\\nonsense{$' in "".join(drawn.itertext())
    assert "[red]\\x1b" in repr(result)


def test_csv_and_frames_keep_every_digit_and_the_errors(result, folder):
    mean = result["outputs"][0]["mean"]
    (row,) = csv.DictReader((folder / "outputs.csv").read_text(encoding="utf-8-sig").splitlines())
    assert (float(row["Mean"]), float(row["Mean stderr"])) == mean
    assert row["Mean"].startswith("-")
    assert row["Output"].startswith("'=1+1")
    frame = result.to_frames()["outputs"]
    assert frame.loc[0, ["Output", "Mean", "Mean stderr"]].tolist() == [AWKWARD, *mean]


def test_a_csv_file_tells_excel_its_encoding_if_that_matters(result, folder):
    assert (folder / "outputs.csv").read_bytes().startswith(b"\xef\xbb\xbfOutput,")
    assert export.as_csv(Table("t", "", ["a"], [[1]])) == "a\r\n1\r\n"


@pytest.mark.parametrize(
    "name", ["=A1", "+A1", "-A1", "@SUM(A1)", "  =A1", "\t=A1", "\r=A1", "a\n=A1", "a;=A1"]
)
@pytest.mark.parametrize("separator", ",;")
def test_no_csv_cell_starts_a_formula(name, separator):
    text = export.as_csv(Table("t", "", [name], [[name]]))
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
    assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)
    assert sum("A1" in cell for cell in cells) == 2


def test_plot_picks_charts_by_title_and_draws_on_given_axes(result):
    assert len(result.plot().subfigs) == 2
    axes = Figure().add_subplot()
    assert result.plot("=1+1", ax=axes) is axes.figure
    assert axes.lines[0].get_xdata()[0] == -160
    assert result.plot("where")._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(pf.InputError, match="Where limits are broken"):
        result.plot("nothing like it")


@pytest.mark.filterwarnings("error")
def test_charts_survive_missing_and_zero_values():
    charts = [
        Lines("a", "x", "y", [Curve("_c", [1, 100], [0, None], [None, None])], log_x=True, log_y=True),
        Bars("b", "y", ["p", "q"], [None, pf.Estimate(-1, np.nan)]),
        Histogram("c", "x", [0, 1, 2], {"true": [0, 0]}, log_y=True),
        GridMap("d", "y", {7: 0.0, 8: None}, {2: np.nan}, log=True),
    ]
    assert plots.figure_of(charts, NETWORK)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("side", [6, 30])
def test_a_mesh_is_laid_out_flat(side):
    index = np.arange(side**2).reshape(side, side)
    edges = [
        *zip(index[1:].flat, index[:-1].flat, strict=True),
        *zip(index[:, 1:].flat, index[:, :-1].flat, strict=True),
    ]
    distances = pdist(lay_out(side**2, tuple(edges)))
    assert np.corrcoef(distances, pdist(np.argwhere(index >= 0)))[0, 1] > 0.99


def test_islands_and_parallel_spurs_get_places_of_their_own():
    assert pdist(lay_out(7, ((0, 1), (0, 2), (0, 3), (0, 3), (4, 5)))).min() > 0.5


def test_running_a_study_loads_no_plotting_library():
    code = (
        "import sys, pflow_jax.driver; sys.exit(bool({'matplotlib', 'jinja2', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
