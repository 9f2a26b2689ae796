"""The steady state of a line-commutated DC link, from the textbook equations of a six-pulse bridge."""

import math


def current_ka(p_mw: float, held_kv: float, r_ohm: float) -> float:
    """Solve `p = (held + r I) I`, for a power set `r_ohm` upstream of where the voltage is held."""
    discriminant = held_kv * held_kv + 4 * r_ohm * p_mw
    if held_kv <= 0 or discriminant < 0:
        raise ValueError(f"the link cannot carry {p_mw:g} MW at {held_kv:g} kV")
    return 2 * p_mw / (held_kv + math.sqrt(discriminant))


def commutation_drop_kv(bridges: float, x_ohm: float, dc_ka: float) -> float:
    return bridges * 3 / math.pi * x_ohm * dc_ka


def absorbed_mvar(dc_kv: float, dc_ka: float, drop_kv: float, angle_deg: float) -> float:
    """Return what a converter absorbs at this firing or extinction angle α.

    With the no-load voltage `Vd0 = (Vd + drop) / cos α`, commutation ends at `cos δ = cos α - 2 drop / Vd0`,
    and `Q = Vd0 I (2 (δ - α) + sin 2α - sin 2δ) / (4 (cos α - cos δ))`.
    """
    if dc_kv <= 0 or not 0 <= angle_deg < 90:
        raise ValueError(f"a converter cannot run at {dc_kv:g} kV and {angle_deg:g} degrees")
    alpha = math.radians(angle_deg)
    no_load_kv = (dc_kv + max(drop_kv, 0)) / math.cos(alpha)
    if (overlap := 2 * drop_kv / no_load_kv) < 1e-9:
        return no_load_kv * dc_ka * math.sin(alpha)
    delta = math.acos(max(math.cos(alpha) - overlap, -1))
    return (
        no_load_kv * dc_ka * (2 * (delta - alpha) + math.sin(2 * alpha) - math.sin(2 * delta)) / (4 * overlap)
    )
