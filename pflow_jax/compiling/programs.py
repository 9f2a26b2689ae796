"""`compiled`: like `jax.jit`, but a later process finds the code without tracing."""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend import backend
from jax.extend.core import get_opaque_trace_state

from pflow_jax.compiling import store
from pflow_jax.compiling.clock import compiling
from pflow_jax.compiling.cutting import Pick, Step, cut, has_kernel
from pflow_jax.compiling.executables import executable_of, kept
from pflow_jax.compiling.keys import is_source_as_imported, key_of_signature
from pflow_jax.sparse.tuning import Tuning

Result = TypeVar("Result")

_MOST_PROGRAMS = 512  # in memory. Each takes memory mappings, and Linux allows a process 65,530
_SETTINGS = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"
_NO_OPTIMISATION = "jax_disable_most_optimizations"

_rehearsal = contextvars.ContextVar[Callable[["_Program"], Any] | None]("rehearsal", default=None)


def compiled(
    function: Callable[..., Result], optimised: bool = True, donated: int | None = None
) -> Callable[..., Result]:
    """Compile a function of positional pytrees. Their arrays are its arguments, and all else is static.

    So a number that varies must be NumPy's or JAX's, not Python's. The argument `donated` is overwritten.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        arrays, statics = list[Any](), []
        for place, leaf in enumerate(leaves):
            if isinstance(leaf, np.ndarray | np.generic | jax.Array):
                arrays.append(leaf)
            else:
                statics.append((place, type(leaf), leaf))
        bound, config = _Bound(function, tree, tuple(statics), Tuning.for_backend()), jax.config
        if is_tracing() or config.jax_disable_jit or config.jax_debug_nans:  # type: ignore[attr-defined]
            return _jitted(bound, *arrays)
        devices = {device for x in arrays if getattr(x, "committed", False) for device in x.devices()}
        if len(devices) > 1:
            return _jitted(bound, *arrays)
        default = backend.get_default_device()
        device = devices.pop() if devices else default
        settings = tuple(getattr(config, f"jax_{name}") for name in _SETTINGS)
        types = tuple((x.shape, x.dtype) for x in arrays)
        optimise = (optimised or device.platform != "cpu") and not config.read(_NO_OPTIMISATION)
        program = _program(_Signature(bound, types, device, device != default, settings, optimise, donated))
        return rehearse(program) if (rehearse := _rehearsal.get()) else program(arrays)

    return call


def compiled_quickly(function: Callable[..., Result]) -> Callable[..., Result]:
    """As `compiled`, for what runs so briefly that optimising it for a CPU would take longer."""
    return compiled(function, optimised=False)


@contextlib.contextmanager
def rehearsing(only_kept: bool = False) -> Iterator[None]:
    """Within this, a compiled function returns zeros at once, and compiles in the background.

    So the programs of a chain of calls compile at the same time, not each when the last has run. With
    `only_kept`, for a call that may never come, it returns None and only loads what an earlier run compiled.
    """
    token = _rehearsal.set(_Program.load if only_kept else _Program.rehearse)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _rehearsal.reset(token)


def is_rehearsal() -> bool:
    return _rehearsal.get() is not None and not is_tracing()


def is_tracing() -> bool:
    """Whether the caller is inside a JAX transformation."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


@dataclasses.dataclass(frozen=True)
class _Bound:
    """A function with all that is static about its arguments."""

    function: Callable[..., Any]
    tree: Any
    statics: tuple[tuple[int, type, Any], ...]
    tuning: Tuning

    def __call__(self, *arrays: Any) -> Any:
        leaves = list(arrays)
        for place, _, leaf in self.statics:
            leaves.insert(place, leaf)
        return self.function(*self.tree.unflatten(leaves))

    def arrays_of(self, argument: int) -> list[int]:
        ends = [0, *itertools.accumulate(child.num_leaves for child in self.tree.children())]
        places = np.setdiff1d(np.arange(ends[-1]), [place for place, *_ in self.statics])
        return np.flatnonzero((places >= ends[argument]) & (places < ends[argument + 1])).tolist()


_jitted = jax.jit(_Bound.__call__, static_argnums=0)


class _Signature(NamedTuple):
    bound: _Bound
    types: tuple[tuple[tuple[int, ...], Any], ...]
    device: Any
    committed: bool
    settings: tuple[Any, ...]
    optimised: bool
    donated: int | None


class _Outline(NamedTuple):
    """What tracing finds out: the parts' keys, the steps that run them, and the results' form."""

    keys: list[str | None]
    steps: list[Step]
    tree: Any


class _Program:
    """A function for one signature. One thread traces it, and any others wait for that."""

    def __init__(self, signature: _Signature) -> None:
        self._signature, self._lock = signature, threading.RLock()
        self._key = key_of_signature(signature)
        self._outline: Any = None
        self._parts: list[Any] = []

    def __call__(self, arrays: list[Any]) -> Any:
        with self._lock:
            outline = self._outline if self._loaded() else self._trace()
            parts = iter(self._parts)
        for has_part, picks, on_host in outline.steps:
            if has_part:
                arrays = [*arrays, *next(parts).result()(*arrays)]
            picked = [pick.of(arrays) for pick in picks]
            if on_host:
                arrays = [*arrays, *on_host(picked)]
        return outline.tree.unflatten(picked)

    def rehearse(self) -> Any:
        with self._lock:
            outline = self._outlined()
            self.load()
        for _, picks, on_host in outline.steps:
            zeros = [np.zeros(pick.shape, pick.dtype) for pick in picks]
            if on_host:
                on_host(zeros)
        return outline.tree.unflatten(zeros)

    def load(self) -> None:
        with self._lock:
            if self._kept_outline() and not self._parts:
                threading.Thread(target=self._loaded, name="pflow-jax-load").start()

    def _loaded(self) -> bool:
        with self._lock:
            keys = self._outlined().keys
            self._parts = self._parts or [kept(key, self._signature.device) for key in keys]
            # A failure may have been a passing one, such as a lack of memory.
            return all(part and not (part.done() and part.exception()) for part in self._parts)

    def _outlined(self) -> _Outline:
        return self._kept_outline() or self._trace()

    def _kept_outline(self) -> _Outline | None:
        if self._outline is None and self._key and (content := store.read(self._key)):
            with contextlib.suppress(Exception):  # whatever the cause, tracing mends it
                outline = pickle.loads(content)
                self._outline = outline._replace(tree=jax.tree.structure(outline.tree))
        return self._outline

    @compiling()
    def _trace(self) -> _Outline:
        bound, types, device, committed, _, optimised, donated = self._signature
        sharding = jax.sharding.SingleDeviceSharding(device) if committed else None
        trees: list[Any] = []

        def whole(*arrays: Any) -> list[Any]:
            leaves, tree = jax.tree.flatten(bound(*arrays))
            trees.append(tree)
            return leaves

        def traced(function: Callable[..., Any], types: Sequence[Any], donated: Sequence[int] = ()) -> Any:
            function.__name__ = bound.function.__name__  # for profiles
            arguments = (jax.ShapeDtypeStruct(*own, sharding=sharding) for own in types)
            return jax.jit(function, donate_argnums=donated).trace(*arguments)

        first = traced(whole, types, () if donated is None else bound.arrays_of(donated))
        if has_kernel(first.jaxpr.eqns):
            pieces, steps = cut(first.jaxpr, device.platform == "cpu" and not committed)
            parts = [traced(function, _types(arguments)) for function, arguments in pieces]
        else:
            results = enumerate(_types(first.jaxpr.out_avals), len(types))
            parts, steps = [first], [Step(True, [Pick(place, *own) for place, own in results])]
        made = [executable_of(x, device, optimised) for x in parts]
        keys, self._parts = [key for key, _ in made], [executable for _, executable in made]
        self._outline = _Outline(keys, steps, trees[0])
        if self._key and all(keys) and is_source_as_imported():
            example = trees[0].unflatten([0] * trees[0].num_leaves)  # Equinox's structures do not pickle
            store.write(self._key, pickle.dumps(self._outline._replace(tree=example)))
        return self._outline


def _types(arrays: Sequence[Any]) -> list[tuple[tuple[int, ...], Any]]:
    return [(x.shape, x.dtype) for x in arrays]


_programs = functools.lru_cache(_MOST_PROGRAMS)(_Program)
_adding = threading.Lock()
backend.register_backend_cache(_programs, "pflow-jax programs")  # so `jax.clear_caches` frees them


def _program(signature: _Signature) -> _Program:
    with _adding:
        return _programs(signature)
