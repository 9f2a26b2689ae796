"""Hands out the places in a `Draw`, and remembers what each stands for."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pflow_jax.network.tables import Floats, Ints
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Inputs
from pflow_jax.uncertainty.transforms import Copula


class InputLabel(NamedTuple):
    kind: str
    """load_p, load_q, forecast, hour, wind, solar, impedance, custom, unit, branch, compensator or
    common_mode."""
    name: str
    element: int = -1
    """The index of its bus, branch or circuit, or its row among the units, compensators or common modes."""


class InputLabels(NamedTuple):
    """One label for each entry of a `Draw`'s fields."""

    normal: tuple[InputLabel, ...]
    choice: tuple[InputLabel, ...]
    count: tuple[InputLabel, ...]  # type: ignore[assignment]


@dataclasses.dataclass
class InputRegister:
    """The random inputs of a study, while its parts are being put together."""

    normal: list[InputLabel] = dataclasses.field(default_factory=list)
    choice: list[tuple[InputLabel, Sequence[float]]] = dataclasses.field(default_factory=list)
    count: list[tuple[InputLabel, int, float]] = dataclasses.field(default_factory=list)
    entries: dict[str, tuple[Ints, Ints]] = dataclasses.field(default_factory=dict)
    """For each parametric entry: its normals, and which of the entry's members they belong to."""

    def add_normals(self, labels: Iterable[InputLabel], key: str = "", members: Ints | None = None) -> Ints:
        first = len(self.normal)
        self.normal += labels
        places = np.arange(first, len(self.normal))
        self.entries[key] = places, np.arange(len(places)) if members is None else members
        return places

    def add_choice(self, label: InputLabel, probabilities: Sequence[float]) -> int:
        self.choice.append((label, probabilities))
        return len(self.choice) - 1

    def add_group(self, label: InputLabel, size: int, failure_rate: float) -> int:
        self.count.append((label, size, failure_rate))
        return len(self.count) - 1

    def labels(self) -> InputLabels:
        return InputLabels(
            tuple(self.normal), *(tuple(x[0] for x in part) for part in (self.choice, self.count))
        )

    def inputs(self) -> Inputs:
        probabilities = self.per_option([options for _, options in self.choice])
        sizes, rates = (np.array([group[k] for group in self.count], float) for k in (1, 2))
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        return Inputs(len(self.normal), probabilities, sizes, rates)  # type: ignore[arg-type]

    def per_option(self, rows: Sequence[Sequence[float]]) -> Floats:
        """Return the rows padded with zeros to the most options that any choice has."""
        table = np.zeros((len(rows), max((len(options) for _, options in self.choice), default=1)))
        for padded, row in zip(table, rows, strict=True):
            padded[: len(row)] = row
        return table

    def copula(self, study: Study) -> Copula | None:
        """Return the correlations within and between the study's entries, or None if it states none."""
        tied = {name for correlation in study.spec.correlation for name in correlation.between}
        groups: list[Ints] = []
        within: Floats | float
        blocks: dict[str, tuple[str | None, slice, Floats | float]] = {}
        for key, entry in study.spec.parametric_entries().items():
            places, members = self.entries[key]
            if not len(places) or (entry.correlation is None and entry.name not in tied):
                continue
            if key in study.correlations:
                new, within = list(places[:, None]), study.correlations[key][np.ix_(members, members)]
            else:
                new, within = [places], entry.correlation or 0.0
            blocks[key] = entry.name, slice(len(groups), len(groups) + len(new)), within
            groups += new
        if not groups:
            return None

        coefficients = np.zeros((len(groups), len(groups)))
        for correlation in study.spec.correlation:
            rows = np.zeros(len(groups), bool)
            for name, block, _ in blocks.values():
                rows[block] = name in correlation.between
            coefficients[np.ix_(rows, rows)] = correlation.value
        for _, block, within in blocks.values():
            coefficients[block, block] = within
        try:
            return Copula.of(len(self.normal), groups, coefficients)
        except ValueError as impossible:
            raise study.error(f"the correlation of {', '.join(blocks)}", str(impossible)) from None
