"""The check that JAX computes in 64 bits."""

import jax


def require_x64() -> None:
    """Raise, with the remedy, if 64-bit floats are off: a mismatch of 1e-8 pu is beyond 32 bits."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            'pflow-jax needs 64-bit floats. Call jax.config.update("jax_enable_x64", True) first, '
            "or set JAX_ENABLE_X64=1."
        )
