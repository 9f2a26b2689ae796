"""What a study returns."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pflow_jax.atomic import write_text
from pflow_jax.errors import InputError
from pflow_jax.estimate import Estimate
from pflow_jax.io import result_file
from pflow_jax.kinds import RESULT_KINDS, part_of_kind
from pflow_jax.report import export, sweep
from pflow_jax.report.content import Chart, Document, GridMap, Table, is_diagnostic
from pflow_jax.report.key_tables import key_table
from pflow_jax.report.page import Names, Page, worth_drawing
from pflow_jax.report.record import Record, declared
from pflow_jax.report.shared_keys import StudyResult
from pflow_jax.report.terminal import as_text
from pflow_jax.study.validation import nearest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from pflow_jax.kinds.any_result import AnyResult
else:
    AnyResult = Record


class Result(AnyResult):
    """A study's answers and its record, under the keys of `result.json`. Estimates are `Estimate`s.

    Each key is also an attribute, at every depth: `result.events[0].probability.value`.
    """

    def __init__(self, document: Document) -> None:
        super().__init__(dict(document))

    def _types(self) -> Mapping[str, Any]:
        has_own_keys = self.get("kind") in RESULT_KINDS and "sweep" not in self
        return declared(part_of_kind("result", self["kind"]).Result if has_own_keys else StudyResult)

    @property
    def reached_target(self) -> bool:  # type: ignore[override]
        """Whether every estimate is as precise as the study asked."""
        return all(part.get("reached_target", True) for part in (self, *self.get("events", ())))

    def to_dict(self) -> dict[str, Any]:
        """Return what `result.json` holds: plain values, with None for what is not finite."""
        return result_file.to_plain(self._document)

    def difference(self, index: str, point: int, other: int) -> Estimate:
        """Return a sweep's index at one point, less that at another. Points count from 0, as in a list."""
        if "sweep" not in self:
            raise InputError("difference", "this study has no [sweep]")
        if index not in (names := self["sweep"]["difference_stderr"]):
            raise InputError("difference", f"there is no index {index!r}; {nearest(index, names)}")
        return sweep.difference(self, index, point, other)

    def tables(self) -> list[Table]:
        """Return the report's tables, as data."""
        return self._report().tables(self)

    def charts(self) -> list[Chart]:
        """Return what the report's plots show, as data."""
        return list(filter(None, map(worth_drawing, self._all_charts())))

    def _all_charts(self) -> list[Chart]:
        charts = map(Names(self.get("names") or {}).in_chart, self._report().charts(self))
        return [chart for chart in charts if self.get("network") or not isinstance(chart, GridMap)]

    def to_frame(self, name: str) -> "DataFrame":
        """Return the entries under a key, such as `events` or `events.drivers`, as a pandas data frame.

        Its columns are their keys. An estimate `x` becomes `x` and `x_stderr`.
        """
        return export.as_frame(*key_table(self, name))

    def to_frames(self) -> dict[str, "DataFrame"]:
        """Return each table of the report as a pandas data frame, by the name of its CSV file."""
        return {table.name: export.as_frame(*export.flattened(table)) for table in self.tables()}

    def plot(self, title: str = "", ax: "Axes | None" = None) -> "Figure":
        """Return a matplotlib figure of the main charts, or of those whose title contains `title`.

        Given `ax`, draw one chart there.
        """
        from pflow_jax.report import plots

        charts = self._all_charts() if title else [x for x in self.charts() if not is_diagnostic(x)]
        charts = charts or self._all_charts()
        chosen = [chart for chart in charts if chart.title == title][:1]
        chosen = chosen or [chart for chart in charts if title.casefold() in chart.title.casefold()]
        if not chosen or (ax is not None and len(chosen) > 1):
            problem = f"ax takes one chart, but {len(chosen)} match" if chosen else "no chart matches"
            titles = ", ".join(repr(chart.title) for chart in chosen or charts) or "none"
            raise InputError("plot", f"{problem} {title!r}; there are {titles}")
        if ax is None:
            return plots.figure_of(chosen, self.get("network"))
        plots.draw(chosen[0], self.get("network"), ax)
        return ax.figure.figure

    def to_html(self) -> str:
        """Return what `report.html` holds: one page, with its pictures inside."""
        from pflow_jax.report.html import as_page

        return as_page(self, page_of(self), self.charts())

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `result.json`, each table as CSV, and `report.html` in `folder`."""
        folder = Path(folder)
        result_file.write_result(folder / "result.json", self._document)
        for table in self.tables():
            write_text(table_file(self, table, folder), export.as_csv(table))
        write_text(folder / "report.html", self.to_html())

    def _report(self) -> Any:
        return sweep if "sweep" in self else part_of_kind("report", self["kind"])

    def __repr__(self) -> str:
        return as_text(page_of(self))

    def _repr_html_(self) -> str:
        from pflow_jax.report.html import as_fragment

        return as_fragment(page_of(self))


def page_of(result: Result) -> Page:
    return Page.of(result, result._report().summary(result), result.tables(), result.reached_target)


def table_file(result: Result, table: Table, folder: Path) -> Path:
    """Return where a table is saved, which is never in place of one of the study's input files."""
    path = folder / f"{table.name}.csv"
    return path.with_suffix(".result.csv") if is_input(path, result["hashes"]) else path


def is_input(path: Path, hashes: Mapping[str, str]) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() in hashes.values()


def scenarios_of(document: Mapping[str, Any]) -> list[Any]:
    """Return the entries of `scenarios`, at the top level and of each event."""
    return [x for owner in (document, *document.get("events", ())) for x in owner.get("scenarios", ())]


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a stored result: a `result.json`, or the folder that holds one."""
    path = Path(path)
    return Result(result_file.read_result(path / "result.json" if path.is_dir() else path))
