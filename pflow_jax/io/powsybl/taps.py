"""The controls of ratio and phase tap changers."""

import collections

from pflow_jax.io.builder import Row
from pflow_jax.io.controls import positions_of
from pflow_jax.io.errors import RecordError
from pflow_jax.io.powsybl.model import Model, known
from pflow_jax.powerflow.controls.phase import PhaseShifter
from pflow_jax.powerflow.controls.taps import TapChanger


class TapControls:
    def __init__(self, model: Model) -> None:
        self._model, self._builder = model, model.builder
        self._changers: dict[tuple[str, str, str], Row] = {}
        self._steps: dict[tuple[str, str, str], list[Row]] = collections.defaultdict(list)
        for kind in ("ratio", "phase"):
            self._changers |= {(kind, x["id"], x["side"]): x for x in model.rows(f"{kind}_tap_changers")}
            for step in model.rows(f"{kind}_tap_changer_steps"):
                self._steps[kind, step["id"], step["side"]].append(step)

    def add(self, identifier: str, side: str, row: Row) -> None:
        """For the branch that was added last. `side` is empty for two windings."""
        for kind, add in (("ratio", self._add_ratio), ("phase", self._add_phase)):
            if changer := self._changers.get((kind, identifier, side)):
                steps = self._steps[kind, identifier, side]
                with self._builder.reading_control():
                    add(changer, steps, steps[changer["tap"] - changer["low_tap"]], row)

    def _add_ratio(self, changer: Row, steps: list[Row], now: Row, row: Row) -> None:
        taps = [row["tap"] * now["rho"] / step["rho"] for step in steps]
        if min(taps) == max(taps):
            return
        row |= {"tap_min": min(taps), "tap_max": max(taps)}
        if not (changer["regulating"] and changer["oltc"] and row["on"]):
            return
        if changer["regulation_mode"] != "VOLTAGE" or changer["regulating_bus_id"] not in self._model.numbers:
            raise RecordError(f"{row['name']}: its ratio holds no voltage of a connected bus")
        held = self._builder.buses[self._model.numbers[changer["regulating_bus_id"]]]
        low, high = (kv / held["base_kv"] for kv in _band(changer, changer["target_v"]))
        self._builder.controls.append(
            TapChanger(
                len(self._builder.branches),
                held["id"],
                (low, high),
                min(taps),
                max(taps),
                positions_of(len(steps)),
            )
        )

    def _add_phase(self, changer: Row, steps: list[Row], now: Row, row: Row) -> None:
        if not (changer["regulating"] and row["on"]):
            return
        if changer["regulation_mode"] != "ACTIVE_POWER_CONTROL":
            raise RecordError(f"{row['name']}: phase control by current is not modelled")
        signs = {row["to_bus"]: -1, row["from_bus"]: 1}
        if (held := self._model.numbers.get(changer["regulating_bus_id"])) not in signs:
            raise RecordError(f"{row['name']}: its angle holds the flow of another branch")
        shifts = [row["shift_deg"] + now["alpha"] - step["alpha"] for step in steps]
        band = _band(changer, signs[held] * changer["regulation_value"])
        self._builder.controls.append(
            PhaseShifter(
                len(self._builder.branches), band, min(shifts), max(shifts), positions_of(len(steps))
            )
        )


def _band(changer: Row, target: float) -> tuple[float, float]:
    half = known(changer["target_deadband"], 0.0) / 2
    return target - half, target + half
