"""Composite reliability: loss of load from generation and network together."""

from pflow_jax.analysis.reliability.assessment import plan, run

__all__ = ["plan", "run"]
