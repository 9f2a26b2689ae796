"""Saves each stage's sums, so that the same study carries on from them.

`checkpoint.json` says which study it is. `checkpoint.npz` holds `format`, `identity` (a hash of the other
file), `stages` (their names), and for stage k: `k/samples`, `k/trace`, `k/signature` and `k/sums/0` onwards.
"""

import hashlib
import json
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pflow_jax.atomic import replacing
from pflow_jax.errors import InputError

FORMAT = 1

_SECONDS_BETWEEN_SAVES = 1.0
# Saving a large study's sums may take no more than this share of its time.
_MOST_TIME_SAVING = 0.02
_ADVICE = "choose another folder, or delete its checkpoint.json and checkpoint.npz to start afresh"


class SavedStage(NamedTuple):
    sums: list[NDArray[Any]]
    samples: int
    trace: NDArray[np.float64]
    signature: NDArray[np.float64]
    """A summary of the stage's parameters: sums drawn under other ones are not carried on."""


class Checkpoint:
    """The progress kept in one folder. Opening that of another study is refused."""

    def __init__(self, folder: Path, identity: Mapping[str, Any]) -> None:
        self._record, self._arrays = folder / "checkpoint.json", folder / "checkpoint.npz"
        self._identity = json.loads(json.dumps(identity))
        self._next_save = 0.0
        self.stages: dict[str, SavedStage] = {}
        self.failure: str | None = None
        """Why the latest save failed, if it did."""
        self._digest = _digest(self._identity)
        self._recorded = _is_file(self._record)
        if self._recorded:
            self._resume()

    def keep(self, stage: str, saved: SavedStage) -> None:
        """Note a stage's progress, and save it if the last save is some time ago."""
        self.stages[stage] = saved
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        """Write everything noted so far. A failure is recorded, not raised: the study goes on."""
        started = time.monotonic()
        arrays: dict[str, Any] = {"format": FORMAT, "identity": self._digest, "stages": list(self.stages)}
        for k, saved in enumerate(self.stages.values()):
            arrays |= {f"{k}/sums/{i}": leaf for i, leaf in enumerate(saved.sums)}
            arrays |= {f"{k}/{name}": getattr(saved, name) for name in ("samples", "trace", "signature")}
        try:
            with replacing(self._arrays) as file:
                np.savez(file, **arrays)
            if not self._recorded:
                with replacing(self._record) as file:
                    file.write(json.dumps({"format": FORMAT, **self._identity}, indent=2).encode())
            self._recorded, self.failure = True, None
        except OSError as error:
            self.failure = f"Progress could not be saved in {self._record.parent}: {error.strerror or error}."
        now = time.monotonic()
        self._next_save = now + max(_SECONDS_BETWEEN_SAVES, (now - started) / _MOST_TIME_SAVING)

    def _resume(self) -> None:
        try:
            record = dict(json.loads(self._record.read_bytes()))
            if (number := record.pop("format")) != FORMAT:
                raise InputError(
                    str(self._record), f"this release reads format {FORMAT}, not {number!r}; {_ADVICE}"
                )
            if faults := list(_differences(record, self._identity)):
                raise InputError(
                    str(self._record), f"it is from another study: {'; '.join(faults[:5])}; {_ADVICE}"
                )
            self._digest = _digest(record)
            if self._arrays.exists():
                self.stages = self._read_stages()
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                str(self._record.parent), f"its checkpoint is damaged ({error}); {_ADVICE}"
            ) from None

    def _read_stages(self) -> dict[str, SavedStage]:
        with self._arrays.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            if arrays["identity"] != self._digest:
                raise ValueError("the two files are from different studies")
            stages = {}
            for k, name in enumerate(arrays["stages"].tolist()):
                leaves = sum(key.startswith(f"{k}/sums/") for key in arrays)
                sums = [arrays[f"{k}/sums/{i}"] for i in range(leaves)]
                stages[name] = SavedStage(
                    sums, int(arrays[f"{k}/samples"]), arrays[f"{k}/trace"], arrays[f"{k}/signature"]
                )
            return stages


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # saving will fail too, and report it
        return False


def _digest(identity: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


def _differences(saved: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    yield from _changed_keys(saved["study"], now["study"], "")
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
