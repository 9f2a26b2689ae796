"""What every command sets up: JAX and the terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import jax
from rich.console import Console

from pflow_jax.compiling.clock import is_compiling
from pflow_jax.execution.blocks import Progress
from pflow_jax.report.terminal import UNWRAPPED_WIDTH
from pflow_jax.report.text import printable

ANSWERED, FELL_SHORT = 0, 1


def set_up_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", None)  # `compiling` keeps all that a command runs


def open_console(stderr: bool = False) -> Console:
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, width=None if is_terminal else UNWRAPPED_WIDTH, highlight=False)


class _Compiling:
    """Rich asks for its text anew each time it draws the bar."""

    def __rich__(self) -> str:
        return "compiling, for this and later runs" * is_compiling()


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, Progress], None] | None]:
    """Yield what moves a bar on standard error, or None if that is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.TextColumn("{task.fields[text]}", markup=False),
        progress.TimeElapsedColumn(),
        progress.RenderableColumn(_Compiling()),
    )
    with progress.Progress(
        *columns, console=open_console(stderr=True), transient=True, refresh_per_second=5
    ) as bar:
        task = bar.add_task("preparing", total=None, text="")

        def show(stage: str, now: Progress) -> None:
            # Stay below 100%: a full bar stops its clock, and further stages may follow.
            done = min(now.fraction, 0.999)
            bar.update(task, description=printable(stage), total=1, completed=done, text=printable(now.text))

        yield show
