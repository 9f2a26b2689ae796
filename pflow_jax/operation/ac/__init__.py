"""Curtailment and restoration on the AC model: one optimiser, with two sets of controls and limits."""

from pflow_jax.operation.ac.curtail import AcCurtailment, curtail_ac, limit_violation_pu, restore

__all__ = ["AcCurtailment", "curtail_ac", "limit_violation_pu", "restore"]
