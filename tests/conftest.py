import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_cases():
    """The folder of other people's case files."""
    if "PFLOW_JAX_CASES" not in os.environ:
        pytest.skip("PFLOW_JAX_CASES is unset")
    return Path(os.environ["PFLOW_JAX_CASES"])
