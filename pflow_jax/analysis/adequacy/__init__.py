"""Generation adequacy: can the units, wherever they stand, cover the load?"""

from pflow_jax.analysis.adequacy.assessment import run

__all__ = ["run"]
