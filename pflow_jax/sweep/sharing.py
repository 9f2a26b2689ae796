"""Lets the points of a sweep share one compiled power flow."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from pflow_jax.scenarios import Scenarios
from pflow_jax.scenarios.generation import host_units
from pflow_jax.study.resolved import Study


def on_shared_grids(studies: Sequence[Study]) -> list[Study]:
    """Give the points that are built alike the solver's grid of the middle one."""
    builds = [_build(study) for study in studies]
    grids = {}
    for build in dict.fromkeys(builds):
        alike = [study for study, own in zip(studies, builds, strict=True) if own == build]
        grids[build] = Scenarios.of(alike[len(alike) // 2]).grid
    return [dataclasses.replace(x, base_grid=grids[build]) for x, build in zip(studies, builds, strict=True)]


def _build(study: Study) -> Hashable:
    """What a solver takes from its grid and a sweep can change.

    That is where the generators are and, if a reference can be lost, the order in which they take over.
    """
    hosting, operation = host_units(study), study.spec.operation
    gen = hosting.grid.gen
    slack_can_fail = operation.voltage_control == "available" and not hosting.unlimited.any()
    outages = study.outages
    can_lose_reference = len(outages.branches) or outages.together or (slack_can_fail and outages.units)
    capacity_mw = np.bincount(hosting.grid.gen_bus, np.where(gen.on, gen.p_max_mw, 0)).round(6)
    order = np.argsort(capacity_mw, kind="stable") if operation.network == "ac" and can_lose_reference else ()
    return gen.bus.tobytes(), gen.on.tobytes(), hosting.unlimited.tobytes(), tuple(order)
