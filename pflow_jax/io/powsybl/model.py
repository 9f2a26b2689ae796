"""What the parts of the conversion share: pypowsybl's tables as rows, and its merged buses by number."""

import math
from typing import Any

from pflow_jax.io.builder import GridBuilder, Row
from pflow_jax.network.tables import BusType

BASE_MVA = 100.0


def known(value: float, default: float) -> float:
    """pypowsybl has NaN for what is not given, and the largest float for what is not limited."""
    return value if abs(value) < 1e30 else default


class Model:
    def __init__(self, network: Any, source: str) -> None:
        self.network, self.builder = network, GridBuilder(source, BASE_MVA)
        self._tables: dict[str, list[Row]] = {}
        self._levels = {level["id"]: level for level in self.rows("voltage_levels")}
        self._positions = self.extension("substationPosition")
        self.numbers: dict[str, int] = {}
        """Of the merged buses, by their identifiers."""
        self._in_level: dict[str, int] = {}
        for bus in self.rows("buses"):
            self.numbers[bus["id"]] = self._add_bus(bus["id"], bus["voltage_level_id"], bus)
            self.builder.add_load(
                0, self.numbers[bus["id"]], complex(bus["fictitious_p0"], bus["fictitious_q0"])
            )
        for level in self._levels:
            if level not in self._in_level:
                self.builder.buses[self._add_bus(level, level, {})]["type"] = BusType.ISOLATED
        self._merged = {bus["id"]: bus["bus_id"] for bus in self.rows("bus_breaker_view_buses")}
        self.has_voltages = all(
            bus["v_mag"] > 0 for bus in self.rows("buses") if bus["connected_component"] == 0
        )

    def rows(self, table: str) -> list[Row]:
        if table not in self._tables:
            frame = getattr(self.network, f"get_{table}")(all_attributes=True)
            self._tables[table] = frame.reset_index(allow_duplicates=True).to_dict("records")
        return self._tables[table]

    def extension(self, name: str) -> dict[str, Row]:
        return dict(self.network.get_extensions(name).to_dict("index"))

    def terminal(self, row: Row, side: object = "") -> tuple[Row, bool]:
        """Return an element's bus and whether it is connected. If not, this is the nearest bus."""
        if row[f"bus{side}_id"] in self.numbers:
            return self.builder.buses[self.numbers[row[f"bus{side}_id"]]], bool(row[f"connected{side}"])
        nearest = self._in_level[row[f"voltage_level{side}_id"]]
        merged = self._merged.get(row[f"bus_breaker_bus{side}_id"], "")
        return self.builder.buses[self.numbers.get(merged, nearest)], False

    def held_bus(self, identifier: str, own: Row) -> Row:
        return self.builder.buses[self.numbers[identifier]] if identifier in self.numbers else own

    def _add_bus(self, name: str, level_id: str, state: Row) -> int:
        level, number = self._levels[level_id], len(self.builder.buses) + 1
        kv = level["nominal_v"]
        self.builder.add_bus(
            0,
            number,
            state.get("v_mag", math.nan) / kv,
            va_deg=known(state.get("v_angle", 0.0), 0.0),
            name=name,
            type=BusType.PQ,
            base_kv=kv,
            vm_min_pu=known(level["low_voltage_limit"], 0.9 * kv) / kv,
            vm_max_pu=known(level["high_voltage_limit"], 1.1 * kv) / kv,
        )
        if position := self._positions.get(level["substation_id"]):
            self.builder.coordinates[number] = position["longitude"], position["latitude"]
        self._in_level.setdefault(level_id, number)
        return number
