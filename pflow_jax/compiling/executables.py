"""Machine code for a traced function: from memory, from the disk, or from XLA in a thread of its own."""

import contextlib
import hashlib
import pickle
import threading
import weakref
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.interpreters.partial_eval import dce_jaxpr
from jax.stages import Compiled, Lowered, Traced

from pflow_jax.compiling import store
from pflow_jax.compiling.clock import compiling
from pflow_jax.compiling.keys import key_of_code, name_of_device

_CPU_OPTIONS = {
    # Measured: tapes run a sixth faster on the widest vectors, and more optimisation only slows compiling.
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    # Every core has a batch of its own, so splitting an operation across them only adds hand-overs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_parallel_codegen_split_count": 2,  # each of the usual 32 modules has its cost
}
if jax.__version_info__ < (0, 11):  # later ones have only the emitters that take longer to compile
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

Executable = Future[Compiled]

_in_memory: weakref.WeakValueDictionary[str, Executable] = weakref.WeakValueDictionary()
_locks: weakref.WeakValueDictionary[str | None, Any] = weakref.WeakValueDictionary()
_adding_a_lock = threading.Lock()
_this_thread = threading.local()


def _keep_freed_memory() -> None:
    """glibc maps a large block afresh each time, until it has freed one as large (up to 32 MB).

    So without this, every call would page in its results and its scratch memory again.
    """
    np.empty(31 << 20, np.uint8)


_keep_freed_memory()


@jax.monitoring.register_event_listener
def _note(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.hit_jaxs_cache = True


def executable_of(traced: Traced, device: Any, optimised: bool) -> tuple[str | None, Executable]:
    """Return the key of its code, if that can be kept, and the executable, which may still be compiling."""
    lowered = traced.lower()
    options = (_CPU_OPTIONS if device.platform == "cpu" else {}) | ({} if optimised else _UNOPTIMISED)
    key = _key(traced, lowered, device, options)
    with _lock_of(key):
        if (executable := _kept(key, device)) is None:
            executable = Future()
            threading.Thread(None, _compile, "pflow-jax-compile", (lowered, options, key, executable)).start()
            if key is not None:
                _in_memory[key] = executable
    return key, executable


def kept(key: str | None, device: Any) -> Executable | None:
    with _lock_of(key):
        return _kept(key, device)


def _lock_of(key: str | None) -> Any:
    """Each piece of code is loaded once, and different ones at the same time."""
    with _adding_a_lock:
        return _locks.setdefault(key, threading.Lock())


def _key(traced: Traced, lowered: Lowered, device: Any, options: dict[str, Any]) -> str | None:
    """The text shows neither the unused arguments, nor what a callback does or a large constant holds."""
    jaxpr, text = traced.jaxpr.jaxpr, lowered.as_text()
    hoisted = getattr(lowered._lowering, "const_args", ())
    main = text.partition("@main(")[2].partition("\n")[0]
    if jaxpr.effects or "callback" in text or main.count("jax.const = true") != len(hoisted):
        return None
    constants = [hashlib.sha256(_bytes(x)).digest() for x in hoisted]
    used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    arguments = used, constants, traced.jaxpr.in_avals, traced.jaxpr.out_avals
    return key_of_code(text, arguments, options, name_of_device(device))


def _bytes(constant: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()


def _kept(key: str | None, device: Any) -> Executable | None:
    if key is None:
        return None
    if (executable := _in_memory.get(key)) is not None:
        return executable
    if (content := store.read(key)) is None:
        return None
    try:
        code, in_tree, out_tree = pickle.loads(content)
        loaded = serialize_executable.deserialize_and_load(code, in_tree, out_tree, device.client, [device])
    except Exception:  # whatever the cause, compiling mends it
        return None
    executable = _in_memory[key] = Future()
    executable.set_result(loaded)
    return executable


@compiling()
def _compile(lowered: Lowered, options: dict[str, Any], key: str | None, executable: Executable) -> None:
    try:
        compiled = lowered.compile(options)
    except BaseException as error:
        with _lock_of(key):
            _in_memory.pop(key or "", None)
        executable.set_exception(error)
        return
    # Code that XLA has loaded and not compiled serialises without its functions, and would fail when run.
    if key is not None and not hasattr(_this_thread, "hit_jaxs_cache"):
        with contextlib.suppress(Exception):  # not every backend can serialise its code
            store.write(key, pickle.dumps(serialize_executable.serialize(compiled)))
    executable.set_result(compiled)
