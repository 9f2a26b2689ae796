"""`kind = "risk"`: how likely each event is, how far it goes, and what drives it."""

from pflow_jax.analysis.risk.study import run

__all__ = ["run"]
