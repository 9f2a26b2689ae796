import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
# Test processes, and the commands that they start, share what they have compiled.
os.environ.setdefault("PFLOW_JAX_CACHE", str(Path(__file__).parents[1] / ".compiled"))
gc.set_threshold(100_000)  # as the command line does

# For the tests' own `jit`. XLA's usual 32 modules for each would exhaust the process's memory mappings.
os.environ["XLA_FLAGS"] = f"--xla_cpu_parallel_codegen_split_count=1 {os.environ.get('XLA_FLAGS', '')}"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    marks = {mark.name for mark in item.iter_markers()}
    brief = "unoptimised" in marks and "slow" not in marks and jax.default_backend() == "cpu"
    jax.config.update("jax_disable_most_optimizations", brief)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(brief)  # for the commands that the test starts


@pytest.fixture(scope="session")
def public_cases():
    """The folder of other people's case files."""
    if "PFLOW_JAX_CASES" not in os.environ:
        pytest.skip("PFLOW_JAX_CASES is unset")
    return Path(os.environ["PFLOW_JAX_CASES"])
