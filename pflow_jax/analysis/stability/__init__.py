"""Probabilistic voltage stability: how likely a collapse is, and which buses and outages are behind it."""

from pflow_jax.analysis.stability.assessment import plan, run

__all__ = ["plan", "run"]
