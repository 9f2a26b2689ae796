"""Saves what was adapted and each stage's sums, so that the same study carries on from them.

`checkpoint.json` says which study it is. `checkpoint.npz` holds the sums, and `checkpoint.adapted.npz` the
adaptations, which are written only when there is a new one. docs/long-studies.md lists their arrays.
"""

import hashlib
import json
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from pflow_jax.atomic import replacing, write_text
from pflow_jax.errors import InputError

FORMAT = 3
FILES = "checkpoint.adapted.npz", "checkpoint.npz", "checkpoint.json"

_SECONDS_BETWEEN_SAVES = 1.0
# Saving a large study's sums may take no more than this share of its time.
_MOST_TIME_SAVING = 0.02
_ADVICE = (
    "choose another folder, or add --fresh (fresh=True in Python) to move that run aside and start again"
)


class SavedStage(NamedTuple):
    sums: list[NDArray[Any]]
    samples: int
    trace: NDArray[np.float64]
    signature: NDArray[np.float64]
    """A summary of the stage's parameters: sums drawn under other ones are not carried on."""


class SavedAdaptation(NamedTuple):
    arrays: list[NDArray[Any]]
    signature: NDArray[np.float64]
    """A summary of the problem that was adapted to."""


class Checkpoint:
    """The progress kept in one folder. Opening that of another study is refused.

    `defaults` are those of the `[method]` keys, some of which an earlier release did not record.
    """

    def __init__(self, folder: Path, identity: Mapping[str, Any], defaults: Mapping[str, Any] = {}) -> None:
        self._adapted, self._sums, self._record = (folder / name for name in FILES)
        self._identity = json.loads(json.dumps(identity))
        self._next_save, self._recorded, self._adapted_saved = 0.0, False, False
        self.stages: dict[str, SavedStage] = {}
        self.released: dict[str, SavedStage] = {}
        """The stages of formats 1 and 2, as they were written."""
        self.adaptations: dict[str, SavedAdaptation] = {}
        self.failure: str | None = None
        """Why the latest save failed, if it did."""
        if _is_file(self._record):
            self._resume(defaults)

    def keep_stage(self, name: str, saved: SavedStage) -> None:
        """Note some progress, and save it if the last save is some time ago."""
        self.stages[name] = saved
        if time.monotonic() >= self._next_save:
            self.save()

    def keep_adaptation(self, name: str, saved: SavedAdaptation) -> None:
        self.adaptations[name], self._adapted_saved = saved, False
        if time.monotonic() >= self._next_save:
            self.save()

    def forget(self, name: str, released: bool) -> None:
        self.stages.pop(name, None)
        if released:
            self.released.pop(name, None)

    def save(self) -> None:
        """Write everything noted so far. A failure is recorded, not raised: the study goes on."""
        started = time.monotonic()
        try:
            if self.adaptations and not self._adapted_saved:
                self._write(self._adapted, _flattened("adaptations", "adapted/", self.adaptations))
            self._write(
                self._sums,
                _flattened("stages", "", self.stages) | _flattened("released", "released/", self.released),
            )
            if not self._recorded:
                write_text(self._record, json.dumps({"format": FORMAT, **self._identity}, indent=2))
            self._recorded, self._adapted_saved, self.failure = True, True, None
        except OSError as error:
            self.failure = f"Progress could not be saved in {self._record.parent}: {error.strerror or error}."
        now = time.monotonic()
        self._next_save = now + max(_SECONDS_BETWEEN_SAVES, (now - started) / _MOST_TIME_SAVING)

    def _write(self, path: Path, arrays: dict[str, Any]) -> None:
        with replacing(path) as file:
            np.savez(file, format=FORMAT, identity=_digest(self._identity), **arrays)

    def _resume(self, defaults: Mapping[str, Any]) -> None:
        try:
            record = dict(json.loads(self._record.read_bytes()))
            if (number := record.pop("format")) not in range(1, FORMAT + 1):
                raise InputError(
                    str(self._record), f"this release reads formats 1 to {FORMAT}, not {number!r}; {_ADVICE}"
                )
            if changes := list(_differences(record, self._identity, defaults)):
                raise InputError(
                    str(self._record), f"it is from another study: {'; '.join(changes[:5])}; {_ADVICE}"
                )
            self._identity, self._recorded = record, number == FORMAT
            if (arrays := self._read(self._sums)) is None:
                raise ValueError("the two files are from different studies")
            current = arrays.get("format") == FORMAT
            self.stages = _nested(arrays, "stages", "", SavedStage) if current else {}
            self.released = _nested(
                arrays, *(("released", "released/") if current else ("stages", "")), SavedStage
            )
            adapted = (self._read(self._adapted) or {}) if current else arrays
            self.adaptations, self._adapted_saved = (
                _nested(adapted, "adaptations", "adapted/", SavedAdaptation),
                current,
            )
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                str(self._record.parent), f"its checkpoint is damaged ({error}); {_ADVICE}"
            ) from None

    def _read(self, path: Path) -> dict[str, Any] | None:
        """Return a file's arrays, or None if they are another study's."""
        if not path.exists():
            return {}
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return dict(arrays) if arrays["identity"] == _digest(self._identity) else None


def restored(like: Any, leaves: list[NDArray[Any]]) -> Any:
    """Return stored arrays in the structure and the shapes of the pytree `like`."""
    own, tree = jax.tree.flatten(like)
    try:
        return jax.tree.unflatten(
            tree, [np.reshape(x, np.shape(y)) for x, y in zip(leaves, own, strict=True)]
        )
    except ValueError:
        raise InputError("checkpoint.npz", f"its sums do not fit this study; {_ADVICE}") from None


def _flattened(listing: str, prefix: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    arrays: dict[str, Any] = {listing: list(entries)}
    for k, entry in enumerate(entries.values()):
        (name, leaves), *others = entry._asdict().items()
        arrays |= {f"{prefix}{k}/{name}/{i}": leaf for i, leaf in enumerate(leaves)}
        arrays |= {f"{prefix}{k}/{other}": value for other, value in others}
    return arrays


def _nested(arrays: Mapping[str, Any], listing: str, prefix: str, kind: Any) -> dict[str, Any]:
    """Undo `_flattened`."""
    entries = {}
    for k, name in enumerate(arrays.get(listing, ())):
        folder, *others = (f"{prefix}{k}/{field}" for field in kind._fields)
        leaves = [arrays[f"{folder}/{i}"] for i in range(sum(key.startswith(f"{folder}/") for key in arrays))]
        entries[str(name)] = kind(leaves, *(x.item() if not (x := arrays[key]).ndim else x for key in others))
    return entries


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # saving will fail too, and report it
        return False


def _digest(identity: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


def _differences(
    saved: Mapping[str, Any], now: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Iterator[str]:
    method = {"method": {**defaults, **saved["study"].get("method", {})}} if defaults else {}
    yield from _changed_keys(saved["study"] | method, now["study"], "")
    for name in saved["files"].keys() & now["files"].keys():
        if saved["files"][name] != now["files"][name]:
            yield f"the file {name} has changed"


def _changed_keys(saved: Any, now: Any, key: str) -> Iterator[str]:
    if isinstance(saved, dict) and isinstance(now, dict):
        for name in saved | now:
            yield from _changed_keys(saved.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    elif isinstance(saved, list) and isinstance(now, list) and len(saved) == len(now):
        for number, pair in enumerate(zip(saved, now, strict=True), 1):
            yield from _changed_keys(*pair, f"{key}[{number}]")
    elif saved != now:
        single = not isinstance(saved, dict | list) and not isinstance(now, dict | list)
        yield f"{key} was {saved!r} and is now {now!r}" if single else f"{key} has changed"
