"""The units that a table may give a time or a power in."""

from pflow_jax.network.equipment import HOURS_PER_YEAR


def _spelt(factors: dict[str, float]) -> dict[str, float]:
    return {spelling: factor for spellings, factor in factors.items() for spelling in spellings.split()}


FACTORS = {
    "h": _spelt(
        {
            "h hr hrs hour hours horas": 1.0,
            "min mins minutes": 1 / 60,
            "d day days dias": 24.0,
            "wk wks week weeks": 168.0,
            "month months": HOURS_PER_YEAR / 12,
            "y yr yrs year years anos": HOURS_PER_YEAR,
        }
    ),
    "mw": _spelt({"mw mwe": 1.0, "kw": 1e-3, "gw": 1e3}),
}
"""For the ending of a field's name: what each unit is worth in the field's own."""
OTHERS = ("", "mwh", "kwh", "gwh", "mva", "mvar", "kv", "km", "pu", "pct", "1yr", "1year", "peryr", "peryear")


def factors_of(field: str) -> dict[str, float]:
    """A rate such as `rates_per_h` has none."""
    return {} if "_per_" in field else FACTORS.get(field.rpartition("_")[2], {})


def is_unit(key: str) -> bool:
    return key in OTHERS or any(key in factors for factors in FACTORS.values())
