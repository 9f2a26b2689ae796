"""A grid and its controls in pypowsybl, for OpenLoadFlow: a peer here, and a referee in the tests."""

from typing import Any

import numpy as np
import pandas
import pypowsybl

import pflow_jax as pf
from pflow_jax.network.tables import BusType
from pflow_jax.powerflow.controls.control import edges

# Every bus is at 100 kV, and OpenLoadFlow's base is 100 MVA.
_KV, _OHM = 100.0, 100.0


class OpenLoadFlow:
    """It has no continuous devices: it solves for a setting, and rounds that to one of `positions`."""

    def __init__(self, grid: pf.Grid, positions: int, tol_pu: float = 1e-8) -> None:
        assert grid.base_mva == 100 and grid.n_node == grid.n_bus and not len(grid.dcline)
        self.grid, self.positions, self.flow = grid, positions, pypowsybl.loadflow
        self.network = pypowsybl.network.create_empty()
        self._add_equipment()
        self._add_plants()
        for number, control in enumerate(grid.controls):
            if isinstance(control, pf.SwitchedShunt):
                self._add_shunt(f"S{number}", control)
            elif isinstance(control, pf.TapChanger | pf.PhaseShifter):
                self._add_changer(control)
        stepped = any(getattr(control, "positions", None) for control in grid.controls)
        mode = "INCREMENTAL_VOLTAGE_CONTROL" if stepped else "WITH_GENERATOR_VOLTAGE_CONTROL"
        self.parameters = self.flow.Parameters(
            distributed_slack=False,
            read_slack_bus=False,
            transformer_voltage_control_on=True,
            shunt_compensator_voltage_control_on=True,
            phase_shifter_regulation_on=True,
            voltage_init_mode=self.flow.VoltageInitMode.DC_VALUES,
            provider_parameters={
                "slackBusSelectionMode": "NAME",
                "slackBusesIds": f"V{grid.bus_ids[grid.slack_buses[0]]}",
                "newtonRaphsonConvEpsPerEq": str(tol_pu),
                "transformerVoltageControlMode": mode,
                "shuntVoltageControlMode": mode,
                "maxOuterLoopIterations": "100",
            },
        )

    def solve(self, point: pf.OperatingPoint) -> np.ndarray | None:
        """Return the voltages at the point's loads and outages, or None if it fails."""
        network, ids = self.network, self.grid.bus_ids
        network.clone_variant("InitialState", "scenario")
        network.set_working_variant("scenario")
        network.update_loads(
            id=_names("L", ids), p0=np.asarray(point.load_p_mw), q0=np.asarray(point.load_q_mvar)
        )
        for row in np.flatnonzero(~np.asarray(point.branch_on)):
            network.update_branches(id=f"B{row + 1}", connected1=False, connected2=False)
        solved = self.flow.run_ac(network, self.parameters)[0].status == self.flow.ComponentStatus.CONVERGED
        vm_kv = network.get_bus_breaker_view_buses(attributes=["v_mag"]).v_mag[_names("N", ids)]
        return vm_kv.fillna(0).to_numpy() / _KV if solved else None

    def start_from_solution(self) -> None:
        """Let each further scenario start from the voltages of the last, which is its fastest way."""
        self.network.clone_variant("scenario", "InitialState")
        self.parameters.voltage_init_mode = self.flow.VoltageInitMode.PREVIOUS_VALUES

    def _add_equipment(self) -> None:
        network, bus, branch = self.network, self.grid.bus, self.grid.branch
        levels, n = _names("V", bus.id), len(bus)
        network.create_substations(id="substation")
        network.create_voltage_levels(
            id=levels,
            substation_id=["substation"] * n,
            topology_kind=["BUS_BREAKER"] * n,
            nominal_v=[_KV] * n,
        )
        network.create_buses(id=_names("N", bus.id), voltage_level_id=levels)
        network.create_loads(id=_names("L", bus.id), **_at(bus.id), p0=bus.load_p_mw, q0=bus.load_q_mvar)
        fixed_mvar = bus.shunt_b_mvar.copy()
        for bank in (control for control in self.grid.controls if isinstance(control, pf.SwitchedShunt)):
            fixed_mvar[self.grid.bus_index(bank.bus)] -= bank.b_mvar
        for k in np.flatnonzero((fixed_mvar != 0) | (bus.shunt_g_mw != 0)):
            self._add_sections(f"F{k}", bus.id[k], [fixed_mvar[k]], 1, bus.shunt_g_mw[k])

        moved = np.isin(np.arange(1, len(branch) + 1), [getattr(c, "branch", 0) for c in self.grid.controls])
        assert not branch.shift_deg[~moved].any()
        is_transformer = moved | (branch.tap != 1)
        for rows, of_transformers in ((~is_transformer, False), (is_transformer, True)):
            common = {
                "id": _names("B", np.flatnonzero(rows) + 1),
                "r": branch.r_pu[rows] * _OHM,
                "x": branch.x_pu[rows] * _OHM,
            }
            common |= _at(branch.from_bus[rows], "1") | _at(branch.to_bus[rows], "2")
            b, zero = branch.b_pu[rows] / _OHM, np.zeros(rows.sum())
            if of_transformers:
                ratio = {"rated_u1": _KV * branch.tap[rows], "rated_u2": zero + _KV}
                network.create_2_windings_transformers(**common, **ratio, g=zero, b=b / 2)
                for k in np.flatnonzero(rows & (branch.b_pu != 0)):  # its model has a shunt at one side only
                    self._add_sections(f"B{k + 1} shunt", branch.to_bus[k], [50 * branch.b_pu[k]], 1)
            else:
                network.create_lines(**common, g1=zero, g2=zero, b1=b / 2, b2=b / 2)

    def _add_plants(self) -> None:
        """One generator for each bus, with the summed limits."""
        grid, gen = self.grid, self.grid.gen
        buses, plant = np.unique(gen.bus[gen.on], return_inverse=True)
        p_mw, q_mvar, q_min, q_max = (
            np.bincount(plant, x[gen.on]) for x in (gen.p_mw, gen.q_mvar, gen.q_min_mvar, gen.q_max_mvar)
        )
        kind, vm_pu, ids = grid.bus.type[grid.bus_index(buses)], np.ones(len(buses)), _names("G", buses)
        vm_pu[plant] = gen.vm_pu[gen.on]
        unlimited = np.where(kind == BusType.SLACK, 1e5, 0)
        self.network.create_generators(
            id=ids,
            **_at(buses),
            target_p=p_mw,
            min_p=np.minimum(p_mw, 0),
            max_p=np.abs(p_mw) + 1,
            target_q=q_mvar,
            target_v=vm_pu * _KV,
            voltage_regulator_on=kind != BusType.PQ,
        )
        self.network.create_minmax_reactive_limits(id=ids, min_q=q_min - unlimited, max_q=q_max + unlimited)
        shares = dict.fromkeys(ids, 100.0)
        for control in grid.controls:
            if type(control) is pf.RemoteControl and (name := f"G{control.bus}") in shares:
                held = {"regulated_element_id": f"L{control.held_bus}", "target_v": control.vm_pu * _KV}
                self.network.update_generators(id=name, **held)
                shares[name] = control.share_pct
        self.network.create_extensions(
            "coordinatedReactiveControl", generator_id=ids, q_percent=list(shares.values())
        )

    def _add_sections(self, name: str, bus: int, b_mvar: Any, count: int, g_mw: float = 0.0) -> None:
        shunt = _frame(name, **_at([bus]), model_type=["NON_LINEAR"], section_count=[count])
        sections = _frame(name, g=np.full(len(b_mvar), g_mw / _KV**2), b=np.asarray(b_mvar) / _KV**2)
        self.network.create_shunt_compensators(shunt, non_linear_model_df=sections)

    def _add_shunt(self, name: str, bank: pf.SwitchedShunt) -> None:
        """Its sections start from zero, so its lowest setting is a fixed shunt beside it."""
        b_mvar = np.linspace(0, bank.b_max_mvar - bank.b_min_mvar, bank.positions or self.positions)
        self._add_sections(f"{name} low", bank.bus, [bank.b_min_mvar], 1)
        self._add_sections(
            name, bank.bus, b_mvar[1:], int(np.abs(b_mvar + bank.b_min_mvar - bank.b_mvar).argmin())
        )
        low, high = np.multiply(edges(bank.vm_pu), _KV)
        held = {
            "target_v": (low + high) / 2,
            "target_deadband": high - low,
            "regulated_element_id": f"L{bank.held_bus}",
        }
        self.network.update_shunt_compensators(id=name, **held)
        self.network.update_shunt_compensators(id=name, voltage_regulation_on=True)

    def _add_changer(self, control: Any) -> None:
        """Its ratio is the inverse of ours, and its angle has the other sign."""
        name, row, count = f"B{control.branch}", control.branch - 1, control.positions or self.positions
        branch, zeros = self.grid.branch, dict.fromkeys("rxgb", np.zeros(count))
        if isinstance(control, pf.TapChanger):
            taps, (low, high) = (
                np.linspace(control.tap_max, control.tap_min, count),
                np.multiply(edges(control.vm_pu), _KV),
            )
            side = ("ONE", "TWO")[control.ends(self.grid).index(control.held_bus)]
            start, held = (
                np.abs(taps - branch.tap[row]).argmin(),
                {"target_v": [(low + high) / 2], "oltc": [True]},
            )
            create, steps = self.network.create_ratio_tap_changers, {"rho": branch.tap[row] / taps}
        else:
            shifts_deg, (low, high) = (
                np.linspace(control.shift_max_deg, control.shift_min_deg, count),
                edges(control.p_from_mw),
            )
            start, side = np.abs(shifts_deg - branch.shift_deg[row]).argmin(), "ONE"
            held = {"regulation_mode": ["ACTIVE_POWER_CONTROL"]}
            create, steps = (
                self.network.create_phase_tap_changers,
                {"alpha": -shifts_deg, "rho": np.ones(count)},
            )
        changer = _frame(
            name,
            low_tap=[0],
            tap=[start],
            target_deadband=[high - low],
            regulating=[False],
            regulated_side=[side],
            **held,
        )
        create(changer, _frame(name, **steps, **zeros))
        if isinstance(control, pf.TapChanger):
            self.network.update_ratio_tap_changers(id=name, regulating=True)
        else:
            self.network.update_phase_tap_changers(id=name, regulation_value=(low + high) / 2)
            self.network.update_phase_tap_changers(id=name, regulating=True)


def _names(prefix: str, numbers: Any) -> list[str]:
    return [f"{prefix}{number}" for number in numbers]


def _at(buses: Any, end: str = "") -> dict[str, list[str]]:
    return {f"voltage_level{end}_id": _names("V", buses), f"bus{end}_id": _names("N", buses)}


def _frame(name: str, **columns: Any) -> Any:
    return pandas.DataFrame({"id": name, **columns}).set_index("id")
