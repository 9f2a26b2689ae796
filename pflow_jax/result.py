"""What a study returns."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pflow_jax.io import result_file
from pflow_jax.kinds import part_of_kind
from pflow_jax.report.content import Chart, Document, Table
from pflow_jax.report.terminal import as_text


class Result(Mapping[str, Any]):
    """A study's answers and its record, under the keys of `result.json`. Estimates are `Estimate`s."""

    def __init__(self, document: Document) -> None:
        self._document = dict(document)

    def __getitem__(self, key: str) -> Any:
        return self._document[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._document)

    def __len__(self) -> int:
        return len(self._document)

    @property
    def reached_target(self) -> bool:
        """Whether every estimate is as precise as the study asked."""
        return all(part.get("reached_target", True) for part in (self, *self.get("events", ())))

    def to_dict(self) -> dict[str, Any]:
        """Return what `result.json` holds: plain values, with None for what is not finite."""
        return result_file.to_plain(self._document)

    def tables(self) -> list[Table]:
        return part_of_kind("report", self["kind"]).tables(self)

    def charts(self) -> list[Chart]:
        return part_of_kind("report", self["kind"]).charts(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `result.json` in `folder`."""
        result_file.write_result(Path(folder) / "result.json", self._document)

    def __repr__(self) -> str:
        return as_text(self, self.tables())


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a stored result: a `result.json`, or the folder that holds one."""
    path = Path(path)
    return Result(result_file.read_result(path / "result.json" if path.is_dir() else path))
