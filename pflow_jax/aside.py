"""Moves a run out of the way of the next one in its folder."""

import itertools
import logging
import shutil
from collections.abc import Mapping
from pathlib import Path

from pflow_jax.errors import InputError
from pflow_jax.execution.checkpoint import FILES
from pflow_jax.result import is_input, load_result, scenarios_of, table_file


def move_aside(folder: Path, inputs: Mapping[str, str]) -> None:
    """Move a run's files into a new `earlier-N` in their folder. The user's own files stay.

    A file that the next run reads, by the hashes of its `inputs`, is copied instead.
    """
    try:
        # The checkpoint goes last: while it is there, a move that was cut short needs `--fresh` again.
        paths = [*_exports(folder), *(folder / name for name in ("report.html", "result.json", *FILES))]
        if not (paths := [path for path in dict.fromkeys(paths) if path.is_file()]):
            return
        aside = next(x for k in itertools.count(1) if not (x := folder / f"earlier-{k}").exists())
        for path in paths:
            (moved := aside / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copy2 if is_input(path, inputs) else shutil.move)(path, moved)
    except OSError as error:
        cause = f"its run could not be moved aside: {error.strerror or error}"
        raise InputError(str(folder), f"{cause}; choose another folder") from None
    logging.getLogger("pflow_jax").warning("The earlier run is now in %s.", aside)


def _exports(folder: Path) -> list[Path]:
    """Return the tables and scenarios of the folder's result."""
    if not (folder / "result.json").is_file():
        return []
    cases = sorted(folder.glob("scenarios/*.m"))
    try:
        result = load_result(folder)
        listed = {folder / x["file"] for x in scenarios_of(result)}
        return [*(table_file(result, x, folder) for x in result.tables()), *(x for x in cases if x in listed)]
    except (ValueError, LookupError, TypeError):  # it cannot say which they are, and none may be overwritten
        return [*folder.glob("*.csv"), *cases]
