"""Composite reliability: loss of load from generation and network together."""

from pflow_jax.analysis.reliability.assessment import run

__all__ = ["run"]
