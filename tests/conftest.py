import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
# Test processes, and the commands that they start, share what they have compiled.
os.environ.setdefault("PFLOW_JAX_CACHE", str(Path(__file__).parents[1] / ".compiled"))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_cases():
    """The folder of other people's case files."""
    if "PFLOW_JAX_CASES" not in os.environ:
        pytest.skip("PFLOW_JAX_CASES is unset")
    return Path(os.environ["PFLOW_JAX_CASES"])


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """Each compiled kernel takes memory mappings, and a Linux process crashes past 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
