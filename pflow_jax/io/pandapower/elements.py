"""The generators, branches and DC lines of a net that pandapower has converted to per unit.

Generators are the external grids, then `gen`, then what holds a voltage for an `xward` or a `dcline`, then
static generators and storage.
Branches are lines, transformers, three-winding transformers, impedances, `xward`s, then switches that
have an impedance. Each table keeps its row order.
"""

from typing import Any

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.io.rows import circuit_count, table_of
from pflow_jax.network.tables import (
    BranchTable,
    DcLineTable,
    Flags,
    Floats,
    GenTable,
    Ints,
)

STATIC_GENERATORS = ("sgen", "storage", "asymmetric_sgen")
_FUELS = {"pv": "solar", "wp": "wind", "wt": "wind"} | {
    fuel: fuel for fuel in ("biomass", "coal", "geothermal", "hydro", "nuclear", "oil", "solar", "wind")
}


def column(table: Any, name: str, default: Any) -> Floats:
    """Return a column that may be missing or have gaps."""
    values = table[name].to_numpy(float, na_value=np.nan) if name in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def names_of(table: Any, kind: str) -> list[str]:
    """Elements other than buses go by their table and index too, which is how pandapower finds them."""
    names = ["" if name is None or name != name else " ".join(str(name)[:100].split()) for name in table.name]
    return [
        f"{kind} {index} {name}".strip() if kind else name
        for index, name in zip(table.index, names, strict=True)
    ]


def generators(net: Any, ids: Ints) -> tuple[GenTable, dict[int, float]]:
    """Return the generators, and the angle of each slack bus."""

    def rows(kind: str, bus: Any, vm_pu: Any, end: str = "", **columns: Any) -> GenTable:
        table = net[kind]
        return GenTable.of(
            bus=bus,
            vm_pu=vm_pu,
            name=names_of(table, kind),
            on=table.in_service,
            fuel=_fuels(table),
            q_min_mvar=column(table, f"min_q{end}_mvar", -np.inf),
            q_max_mvar=column(table, f"max_q{end}_mvar", np.inf),
            **columns,
        )

    def active(table: Any) -> dict[str, Any]:
        limits = {"p_min_mw": column(table, "min_p_mw", 0), "p_max_mw": column(table, "max_p_mw", np.inf)}
        return limits | {"participation": column(table, "slack_weight", 0)}

    sources, gen, links, lookups = net.ext_grid, net.gen, net.dcline, net._pd2ppc_lookups
    behind_wards = ids[lookups["bus"][lookups["aux"]["xward"]]] if len(net.xward) else []
    tables = [
        rows("ext_grid", sources.bus, sources.vm_pu, **active(sources)),
        rows("gen", gen.bus, gen.vm_pu, p_mw=gen.p_mw * gen.scaling, **active(gen)),
        rows("xward", behind_wards, net.xward.vm_pu, p_max_mw=0),
        rows("dcline", links.from_bus, links.vm_from_pu, "_from", p_max_mw=0),
        rows("dcline", links.to_bus, links.vm_to_pu, "_to", p_max_mw=0),
        *(_static_generators(net[kind], kind) for kind in STATIC_GENERATORS),
    ]
    columns = {
        name: np.concatenate([getattr(table, name) for table in tables]) for name in tables[0].columns()
    }
    slack_deg = dict.fromkeys(gen.bus[gen.slack & gen.in_service].tolist(), 0.0)
    slack_deg |= sources[sources.in_service].set_index("bus").va_degree.to_dict()
    return GenTable.of(**columns), slack_deg


def _fuels(table: Any) -> list[str]:
    return [_FUELS.get(str(kind).lower(), "") for kind in table.get("type", [""] * len(table))]


def _static_generators(table: Any, kind: str) -> GenTable:
    """Storage counts as a load does. Only `sgen` has limits in pandapower's power flow."""
    scaling = column(table, "scaling", 1) * (-1 if kind == "storage" else 1)
    phases = ("_a", "_b", "_c") if kind == "asymmetric_sgen" else ("",)
    p_mw, q_mvar = (
        scaling * sum(table[name.format(phase)].to_numpy(float) for phase in phases)
        for name in ("p{}_mw", "q{}_mvar")
    )
    limits = {
        f"q_{end}_mvar": column(table, f"{end}_q_mvar", unlimited) * np.where(scaling > 0, scaling, 1)
        for end, unlimited in (("min", -np.inf), ("max", np.inf))
        if kind == "sgen"
    }
    can_rise = (column(table, "controllable", 0) != 0) & (kind == "sgen")
    return GenTable.of(
        bus=table.bus,
        name=names_of(table, kind),
        on=table.in_service,
        p_mw=p_mw,
        q_mvar=q_mvar,
        p_min_mw=p_mw.clip(max=0),
        p_max_mw=np.where(can_rise, column(table, "max_p_mw", p_mw), p_mw).clip(min=0),
        fixed_q=True,
        fuel=_fuels(table),
        **limits,
    )


def branches(net: Any, ids: Ints, source: str) -> BranchTable:
    from pandapower.pypower import idx_brch as at

    matrix = net._ppc["branch"].real.T
    names, rating_mva = np.full(matrix.shape[1], "", object), np.zeros(matrix.shape[1])
    is_transformer, length_km = np.zeros(matrix.shape[1], bool), np.zeros(matrix.shape[1])
    parallel = np.ones(matrix.shape[1])
    for kind, (first, end) in net._pd2ppc_lookups["branch"].items():
        table = net.switch[net._impedance_bb_switches] if kind == "switch" else net[kind]
        names[first:end] = names_of(table, kind) * (3 if kind == "trafo3w" else 1)
        rating_mva[first:end], is_transformer[first:end] = _rating_mva(net, kind), kind.startswith("trafo")
        length_km[first:end] = table.length_km if kind == "line" else 0
        parallel[first:end] = table.parallel if kind in ("line", "trafo") else 1
    rating_mva = np.nan_to_num(rating_mva, posinf=0)
    on: Flags = matrix[at.BR_STATUS] > 0
    if (lopsided := on & ((matrix[at.BR_R_ASYM] != 0) | (matrix[at.BR_X_ASYM] != 0))).any():
        raise InputError(
            source, [f"{name} differs by direction, which is not modelled" for name in names[lopsided]]
        )
    return BranchTable.of(
        from_bus=ids[matrix[at.F_BUS].astype(int)],
        to_bus=ids[matrix[at.T_BUS].astype(int)],
        name=names.tolist(),
        on=on,
        r_pu=matrix[at.BR_R],
        x_pu=matrix[at.BR_X],
        g_pu=matrix[at.BR_G],
        b_pu=matrix[at.BR_B],
        g_to_pu=matrix[at.BR_G_ASYM] / 2,
        b_to_pu=matrix[at.BR_B_ASYM] / 2,
        tap=np.where(matrix[at.TAP] == 0, 1, matrix[at.TAP]),
        shift_deg=matrix[at.SHIFT],
        is_transformer=is_transformer,
        rating_mva=rating_mva,
        rated_by_current=rating_mva > 0,  # pandapower loads transformers by their current too
        length_km=length_km,
        circuits=circuit_count(parallel),
    )


def _rating_mva(net: Any, kind: str) -> Any:
    table = net[kind]
    if kind == "line":
        return (
            np.sqrt(3)
            * net.bus.vn_kv.loc[table.from_bus].to_numpy()
            * table.max_i_ka
            * table.df
            * table.parallel
        )
    if kind == "trafo":
        return table.sn_mva * table.df * table.parallel
    return np.concatenate([table.sn_hv_mva, table.sn_mv_mva, table.sn_lv_mva]) if kind == "trafo3w" else 0


def dclines(net: Any) -> DcLineTable:
    rows = []
    for link in net.dcline.itertuples():
        ends = (link.from_bus, link.to_bus) if link.p_mw > 0 else (link.to_bus, link.from_bus)
        losses = {"loss_mw": link.loss_mw, "loss_share": link.loss_percent / 100}
        rows.append(
            {"from_bus": ends[0], "to_bus": ends[1], "on": link.in_service, "p_mw": abs(link.p_mw), **losses}
        )
    return table_of(DcLineTable, rows)
