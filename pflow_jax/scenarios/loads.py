"""The `[[load]]` entries: each bus's P and Q from a draw."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pflow_jax.network.tables import Floats, Ints
from pflow_jax.scenarios.labels import InputLabel, InputRegister
from pflow_jax.study.elements import Place, find_buses, one_per_bus
from pflow_jax.study.inputs import DiscreteLoad, NormalLoad
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw


class Loads(eqx.Module):
    """Per bus, P in the first row (MW) and Q in the second (Mvar)."""

    mean: Float[Array, "2 bus"]
    std_pct: Float[Array, "2 bus"]
    """0 where the load is not normal."""
    normal: Int[Array, "2 bus"]
    """Where the load's normal stands in a draw."""
    choice: Int[Array, "2 bus"]
    """Where a discrete load's choice stands in a draw, otherwise -1."""
    deviations: Float[Array, "choice option"]
    """The discrete loads' values, less their means."""
    q_follows: Bool[Array, " bus"]
    q_per_p: Float[Array, " bus"]

    def __call__(self, draw: Draw) -> tuple[Array, Array]:
        p_mw, own_q_mvar = (self._drawn(row, draw) for row in (0, 1))
        return p_mw, jnp.where(self.q_follows, self.q_per_p * p_mw, own_q_mvar)

    def _drawn(self, row: int, draw: Draw) -> Array:
        load = self.mean[row]
        if len(draw.normal):
            load *= 1 + draw.normal[self.normal[row]] * self.std_pct[row] / 100
        if len(self.deviations):
            options = draw.choice[: len(self.deviations), : self.deviations.shape[1]]
            load += jnp.append((options * self.deviations).sum(axis=1), 0)[self.choice[row]]
        return load


def build_loads(study: Study, register: InputRegister) -> Loads:
    """The discrete loads take the first choices of a draw."""
    bus, scale = study.grid.bus, study.spec.scale.load
    mean = np.stack([bus.load_p_mw, bus.load_q_mvar])
    entries = [(study.place(f"load[{n}]"), entry) for n, entry in enumerate(study.spec.load, 1)]
    members = [find_buses(study.grid, entry.buses, place.at("buses")) for place, entry in entries]
    owner = np.full(mean.shape, -1)
    for number, (_, entry) in enumerate(entries):  # a later entry replaces an earlier one
        owner[int(entry.quantity == "q"), members[number]] = number

    std_pct, normal, choice = np.zeros(mean.shape), np.zeros(mean.shape, int), np.full(mean.shape, -1)
    deviations = []
    for number, ((place, entry), buses) in enumerate(zip(entries, members, strict=True)):
        row = int(entry.quantity == "q")
        means = _means(entry, mean[row, buses], scale, place)
        kept = owner[row, buses] == number
        mean[row, buses[kept]] = means[kept]
        if isinstance(entry, NormalLoad):
            kept &= (means != 0) | (entry.buses != "all")
            std_pct[row, buses[kept]] = one_per_bus(entry.std_pct, len(buses), place.at("std_pct"))[kept]
            labels = _labels(study, entry, buses[kept])
            normal[row, buses[kept]] = register.add_normals(labels, place.key, np.flatnonzero(kept))
        else:
            for label in _labels(study, entry, buses[kept]):
                choice[row, label.element] = register.add_choice(label, entry.probabilities)
                deviations.append(scale * np.array(entry.values) - means[0])

    q_follows = (owner[1] < 0) & (bus.load_p_mw != 0)
    q_per_p = np.divide(bus.load_q_mvar, bus.load_p_mw, out=np.zeros(len(bus)), where=q_follows)
    return Loads(mean, std_pct, normal, choice, register.per_option(deviations), q_follows, q_per_p)  # type: ignore[arg-type]


def _means(entry: NormalLoad | DiscreteLoad, of_case: Floats, scale: float, place: Place) -> Floats:
    if isinstance(entry, DiscreteLoad):
        return np.full(len(of_case), scale * np.average(entry.values, weights=entry.probabilities))
    return of_case if entry.mean is None else scale * one_per_bus(entry.mean, len(of_case), place.at("mean"))


def _labels(study: Study, entry: NormalLoad | DiscreteLoad, buses: Ints) -> list[InputLabel]:
    noun = "load" if entry.quantity == "p" else "reactive load"
    ids = study.grid.bus_ids
    return [InputLabel(f"load_{entry.quantity}", f"{noun} at bus {ids[bus]}", int(bus)) for bus in buses]
