"""Saves what was adapted and each stage's sums, so that the same study carries on from them.

`checkpoint.json` says which study it is, and `checkpoint.npz` holds the arrays, which
docs/long-studies.md lists.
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

FORMAT = 2
"""Format 1 is the same without adaptations."""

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


class SavedAdaptation(NamedTuple):
    arrays: list[NDArray[Any]]
    signature: NDArray[np.float64]
    """A summary of the problem that was adapted to."""


class Checkpoint:
    """The progress kept in one folder. Opening that of another study is refused."""

    def __init__(self, folder: Path, identity: Mapping[str, Any]) -> None:
        self._record, self._arrays = folder / "checkpoint.json", folder / "checkpoint.npz"
        self._identity = json.loads(json.dumps(identity))
        self._next_save = 0.0
        self.stages: dict[str, SavedStage] = {}
        self.adaptations: dict[str, SavedAdaptation] = {}
        self.failure: str | None = None
        """Why the latest save failed, if it did."""
        self._digest = _digest(self._identity)
        self._recorded = False
        if _is_file(self._record):
            self._resume()

    def keep(self, name: str, saved: SavedStage | SavedAdaptation) -> None:
        """Note some progress, and save it if the last save is some time ago."""
        if isinstance(saved, SavedStage):
            self.stages[name] = saved
        else:
            self.adaptations[name] = saved
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        """Write everything noted so far. A failure is recorded, not raised: the study goes on."""
        started = time.monotonic()
        arrays: dict[str, Any] = {"format": FORMAT, "identity": self._digest, "stages": list(self.stages)}
        for k, saved in enumerate(self.stages.values()):
            arrays |= {f"{k}/sums/{i}": leaf for i, leaf in enumerate(saved.sums)}
            arrays |= {f"{k}/{name}": getattr(saved, name) for name in ("samples", "trace", "signature")}
        arrays["adaptations"] = list(self.adaptations)
        for k, adapted in enumerate(self.adaptations.values()):
            arrays |= {f"adapted/{k}/arrays/{i}": array for i, array in enumerate(adapted.arrays)}
            arrays[f"adapted/{k}/signature"] = adapted.signature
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
            if (number := record.pop("format")) not in (1, FORMAT):
                raise InputError(
                    str(self._record), f"this release reads formats 1 and {FORMAT}, not {number!r}; {_ADVICE}"
                )
            if faults := list(_differences(record, self._identity)):
                raise InputError(
                    str(self._record), f"it is from another study: {'; '.join(faults[:5])}; {_ADVICE}"
                )
            self._identity, self._digest, self._recorded = record, _digest(record), number == FORMAT
            if self._arrays.exists():
                self._read_arrays()
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                str(self._record.parent), f"its checkpoint is damaged ({error}); {_ADVICE}"
            ) from None

    def _read_arrays(self) -> None:
        with self._arrays.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            if arrays["identity"] != self._digest:
                raise ValueError("the two files are from different studies")

            def numbered(folder: str) -> list[NDArray[Any]]:
                return [arrays[f"{folder}{i}"] for i in range(sum(key.startswith(folder) for key in arrays))]

            for k, name in enumerate(arrays["stages"].tolist()):
                self.stages[name] = SavedStage(
                    numbered(f"{k}/sums/"),
                    int(arrays[f"{k}/samples"]),
                    arrays[f"{k}/trace"],
                    arrays[f"{k}/signature"],
                )
            for k, name in enumerate(arrays["adaptations"].tolist() if arrays["format"] > 1 else ()):
                self.adaptations[name] = SavedAdaptation(
                    numbered(f"adapted/{k}/arrays/"), arrays[f"adapted/{k}/signature"]
                )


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
