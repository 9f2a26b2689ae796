"""Whole distributions of voltages and flows: by sampling, or by the classical quick methods."""

from pflow_jax.analysis.distribution.study import run

__all__ = ["run"]
