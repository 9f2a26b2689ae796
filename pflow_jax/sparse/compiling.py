"""`jit` with the compiler options that suit the kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

Result = TypeVar("Result")

_CPU_OPTIONS = {
    # Measured: tapes run a sixth faster on the widest vectors, and more optimisation only slows compiling.
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    # Every core has a batch of its own, so splitting an operation across them only adds hand-overs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def is_tracing() -> bool:
    """Whether the caller is inside a JAX transformation."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def tuned(jit: Any = jax.jit, **settings: Any) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Return a decorator like `jit(**settings)`. JAX takes options only for a whole program, not a part."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        plain, whole = jit(function, **settings), jit(function, compiler_options=_CPU_OPTIONS, **settings)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return (plain if is_tracing() or jax.default_backend() != "cpu" else whole)(*arguments)

        return call

    return decorate
