"""Lets `jax.vmap` reach a kernel that lays out its own batch, and cuts a batch into tiles."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from pflow_jax.sparse.native import call_native, materialise
from pflow_jax.sparse.tape import read, reduce_rows, write

Outputs = TypeVar("Outputs")


def call_batched(
    kernel: Callable[..., Outputs],
    bundle: int,
    static: tuple[Any, ...],
    inputs: Any,
    like: Outputs,
    apart: bool = False,
) -> Outputs:
    """Evaluate one scenario such that any `vmap` around the call ends up inside `kernel`.

    `kernel(*static, inputs)` gets arrays with a leading axis of all the scenarios, or of 1 where they
    share the value, and returns arrays with the full leading axis. `like` gives the shapes and types
    of one scenario's outputs. With a `bundle` of 1 the kernel is compiled by `call_native`, whose rules
    it must follow. The call has no derivative: put a `custom_jvp` around it.

    A kernel that is `apart` makes its own `compiled` calls to `run_kernel` instead. A `compiled` caller runs
    it on the host, so that each compiles once for all callers. In a plain `jit` they stay separate native
    functions, which compile faster than one long one.
    """
    leaves, in_tree = jax.tree.flatten(inputs)
    out_leaves, out_tree = jax.tree.flatten(like)
    outputs = _batched_p.bind(
        *(jnp.asarray(leaf)[None] for leaf in leaves),
        kernel=_Flattened(kernel, static, in_tree),
        bundle=bundle,
        out_types=tuple((leaf.shape, jnp.dtype(leaf.dtype)) for leaf in out_leaves),
        apart=apart,
    )
    return jax.tree.unflatten(out_tree, [output[0] for output in outputs])


@dataclasses.dataclass(frozen=True)
class _Flattened:
    kernel: Callable[..., Any]
    static: tuple[Any, ...]
    in_tree: Any

    def __call__(self, leaves: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(self.kernel(*self.static, self.in_tree.unflatten(leaves)))


def run_kernel(kernel: Callable[[Any], Outputs], bundle: int, inputs: Any) -> Outputs:
    """Return `kernel(inputs)`, for inputs that have their leading axis already."""
    if bundle == 1:
        return call_native(kernel, inputs)
    return kernel(lax.optimization_barrier(inputs))  # or XLA folds constant inputs, very slowly


def count_scenarios(inputs: Any) -> int:
    """Return the length of the leading axis, which the shared arrays have as 1."""
    return jnp.broadcast_shapes(*(leaf.shape[:1] for leaf in jax.tree.leaves(inputs)))[0]


def over_tiles(
    solve_tile: Callable[[Any], Outputs],
    inputs: Any,
    outputs: Outputs,
    pending: Array,
    tile: int,
    bundle: int,
) -> Outputs:
    """Gather the `pending` scenarios into tiles, and overwrite their `outputs` with `solve_tile`'s.

    Outside, scenarios are on the first axis; `solve_tile` has them on the last, where every gather
    moves whole rows. The last tile is filled up with copies of its last scenario. Where `pending` holds
    small ranks in place of flags, the highest go first.
    """
    queue, length = _queue(pending, bundle)

    def solve_next(number: Array, outputs: Outputs) -> Outputs:
        rows = queue[jnp.minimum(number * tile + jnp.arange(tile), length - 1)]
        results = solve_tile(_gathered(inputs, rows, bundle))
        if bundle > 1:
            return jax.tree.map(lambda old, new: old.at[rows].set(jnp.moveaxis(new, -1, 0)), outputs, results)

        def store(lane: Array, outputs: Outputs) -> Outputs:
            row = read(rows, lane[None])
            return jax.tree.map(lambda old, new: write(old, row, _lane(new, lane)[None]), outputs, results)

        return lax.fori_loop(
            np.uint32(0), jnp.minimum(length - number * tile, tile).astype(jnp.uint32), store, outputs
        )

    return lax.fori_loop(0, (length + tile - 1) // tile, solve_next, outputs)


def _gathered(inputs: Any, rows: Array, bundle: int) -> Any:
    """Whole rows are copied first: fused with turning them, each number would be looked up on its own."""
    leaves, tree = jax.tree.flatten(inputs)
    own = {k: x for k, x in enumerate(leaves) if len(x) > 1}
    own = materialise(bundle, lambda: jax.tree.map(lambda x: x.at[rows].get(mode="promise_in_bounds"), own))
    return jax.tree.unflatten(tree, (jnp.moveaxis(own.get(k, x), 0, -1) for k, x in enumerate(leaves)))


def _lane(x: Array, lane: Array) -> Array:
    return lax.dynamic_index_in_dim(x, lane, axis=-1, keepdims=False)


def _queue(pending: Array, bundle: int) -> tuple[Array, Array]:
    """Return the indices of the pending scenarios, followed by filler, and their number."""
    if bundle > 1:
        return jnp.argsort(-pending.astype(int)).astype(jnp.uint32), (pending > 0).sum()

    def append(rank: Any, row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        queue, length = state
        return write(queue, length[None], row[None].astype(jnp.uint32)), length + (pending[row] == rank)

    def append_all(rank: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.fori_loop(0, len(pending), functools.partial(append, rank), state)

    empty = jnp.zeros(len(pending) + 1, jnp.uint32), jnp.zeros((), int)
    if pending.dtype == bool:
        return append_all(True, empty)
    highest = reduce_rows(bundle, jnp.maximum, jnp.positive, pending)
    return lax.fori_loop(0, highest, lambda done, state: append_all(highest - done, state), empty)


def map_tiles(
    solve_tile: Callable[[Any], Outputs],
    inputs: Any,
    like: Outputs,
    tile: int,
    bundle: int,
    wanted: Array | bool = True,
) -> Outputs:
    """Run `solve_tile` on the `wanted` scenarios; the others get zeros. `like` is one scenario's outputs."""
    scenarios = count_scenarios(inputs)
    return over_tiles(
        solve_tile, inputs, blank(like, scenarios), jnp.broadcast_to(wanted, scenarios), tile, bundle
    )


def blank(like: Outputs, scenarios: int) -> Outputs:
    return jax.tree.map(lambda leaf: jnp.zeros((scenarios, *leaf.shape), leaf.dtype), like)


@functools.partial(jax.jit, static_argnames=("kernel", "bundle", "out_types", "apart"))
def _run(*leaves: Array, kernel: _Flattened, bundle: int, out_types: Any, apart: bool) -> list[Array]:
    if not count_scenarios(leaves):
        return [jnp.zeros((0, *shape), dtype) for shape, dtype in out_types]
    return kernel(leaves) if apart else run_kernel(kernel, bundle, leaves)


def _output_types(*leaves: Any, out_types: Any, **_: Any) -> list[Any]:
    # Starting from a batched input's type keeps what `shard_map` knows about it.
    scenarios = count_scenarios(leaves)
    batched = next(leaf for leaf in leaves if leaf.shape[0] == scenarios)
    sharding = batched.sharding.update(spec=jax.P())
    return [
        batched.update(shape=(scenarios, *shape), dtype=dtype, weak_type=False, sharding=sharding)
        for shape, dtype in out_types
    ]


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    """Under `shard_map` the kernel sees one shard, so its loops need not track what varies by device."""

    def local(types: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype, sharding=x.sharding) for x in types]

    context = context.replace(avals_in=local(context.avals_in), avals_out=local(context.avals_out))
    return mlir.lower_fun(_run, multiple_results=True)(context, *operands, **params)


def _fold_new_axis(leaves: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    """The batching rule: merge the mapped axis with the scenario axis, and leave shared inputs shared."""
    stacked = [
        x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(leaves, axes, strict=True)
    ]
    outer, inner = jnp.broadcast_shapes(*(x.shape[:2] for x in stacked))

    def fold(x: Array) -> Array:
        if x.shape[:2] == (1, 1):
            return x[0]
        return jnp.broadcast_to(x, (outer, inner, *x.shape[2:])).reshape(outer * inner, *x.shape[2:])

    outputs = _batched_p.bind(*map(fold, stacked), **params)
    return [x.reshape(outer, inner, *x.shape[1:]) for x in outputs], [0] * len(outputs)


# `jax.custom_batching.custom_vmap` would be shorter, but fails under grad-of-vmap and `hessian`.
_batched_p = Primitive("pflow_jax_batched")
_batched_p.multiple_results = True
_batched_p.def_impl(jax.disable_jit(False)(_run))  # a kernel's loops are far too long to step through
_batched_p.def_abstract_eval(_output_types)
mlir.register_lowering(_batched_p, _lower)
batching.primitive_batchers[_batched_p] = _fold_new_axis
