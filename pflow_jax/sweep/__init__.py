"""Runs a study at each point of its `[sweep]`, whatever its kind."""

from pflow_jax.sweep.points import run_sweep

__all__ = ["run_sweep"]
