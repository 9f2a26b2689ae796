"""Impedances that follow the tap, as release 2 gave them: by curves that a file holds as objects."""

from typing import Any

import numpy as np

from pflow_jax.io.pandapower.controllers import class_and_fields
from pflow_jax.io.pandapower.elements import column

_SUFFIX = "_characteristic"


def fix_impedances_at_taps(net: Any) -> None:
    """Put each curve's value at the stored tap in place of the rated one."""
    for table in (net.trafo, net.trafo3w):
        follows = column(table, "tap_dependent_impedance", 0) != 0
        for name in (name for name in table if name.startswith("vk") and name.endswith(_SUFFIX)):
            for index, curve in table[name][follows].dropna().items():
                value = _value(net.characteristic.object[int(curve)], float(table.tap_pos[index]))
                table.loc[index, name.removesuffix(_SUFFIX)] = value
        table["tap_dependent_impedance"] = False


def _value(curve: Any, tap: float) -> float:
    if callable(curve):
        return float(curve(tap))
    name, fields = class_and_fields(curve)
    x, y = fields["x_vals"], fields["y_vals"]
    if name == "Characteristic" or tap in x:
        return float(np.interp(tap, x, y))
    if name != "SplineCharacteristic":
        raise ValueError(f"a {str(name)[:60]} is not read; use tap_dependency_table")
    from scipy import interpolate  # slow to import, and seldom needed

    if fields.get("interpolator_kind") == "Pchip":
        return float(interpolate.PchipInterpolator(x, y)(tap))
    kind = (fields.get("kwargs") or {}).get("kind", fields.get("kind", "quadratic"))
    return float(interpolate.interp1d(x, y, kind, fill_value="extrapolate")(tap))
