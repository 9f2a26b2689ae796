"""Sharding, on virtual devices. Their number is fixed when JAX starts, so this takes a process of its own."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax
import numpy as np

import pflow_jax as pf

jax.config.update("jax_enable_x64", True)
grid, point = pf.load_case("ieee14")
loads = np.linspace(0.5, 1.5, 192)[:, None] * np.asarray(point.load_p_mw)

batch = pf.solve_batch(grid, point.replace(load_p_mw=loads))
np.testing.assert_allclose(batch.gen_p_mw.sum(axis=1), loads.sum(axis=1) + batch.loss_mw, atol=1e-4)

mesh = jax.make_mesh((2,), ("scenario",), axis_types=(jax.sharding.AxisType.Auto,))
voltages = jax.vmap(lambda load: pf.solve(grid, point.replace(load_p_mw=load)).vm_pu)
split = jax.P("scenario")
sharded = jax.jit(jax.shard_map(voltages, mesh=mesh, in_specs=split, out_specs=split))(loads)
assert len(sharded.devices()) == 2
np.testing.assert_allclose(sharded, batch.vm_pu, rtol=0, atol=1e-12)
"""


@pytest.mark.slow
def test_solve_batch_and_shard_map_agree_on_two_devices():
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    finished = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
