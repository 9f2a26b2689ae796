"""Redispatch and load shedding on the DC model."""

from pflow_jax.operation.dc.exact import DcShed, shed_dc
from pflow_jax.operation.dc.penalty import DcCurtailment, curtail_dc

__all__ = ["DcCurtailment", "DcShed", "curtail_dc", "shed_dc"]
