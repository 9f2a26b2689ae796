"""`pflow-jax run` and `pflow-jax contingency`."""

import tomllib
from pathlib import Path
from typing import Any

from pflow_jax.cli.console import ANSWERED, FELL_SHORT, open_console, progress_bar, set_up_jax
from pflow_jax.driver import run
from pflow_jax.errors import InputError
from pflow_jax.io.result_file import to_json
from pflow_jax.powerflow.options import Newton
from pflow_jax.report.terminal import print_page, print_warnings
from pflow_jax.result import Result, page_of


def run_study(study: Path, changes: list[str], as_json: bool, **options: Any) -> int:
    overrides = dict(map(parse_change, changes))
    set_up_jax()
    with progress_bar() as on_progress:
        result = run(study, overrides, on_progress=on_progress, wait=False, **options)
    return _shown(result, as_json)


def run_contingencies(case: str, q_limits: bool, controls: bool, as_json: bool, **files: Any) -> int:
    from pflow_jax.contingency import contingency_analysis

    set_up_jax()
    with progress_bar():
        result = contingency_analysis(case, solver=Newton(q_limits=q_limits, controls=controls), **files)
    return _shown(result, as_json)


def _shown(result: Result, as_json: bool) -> int:
    if as_json:
        print(to_json(result))
        print_warnings(open_console(stderr=True), result["warnings"])
    else:
        print_page(open_console(), page_of(result))
    return ANSWERED if result.reached_target and result.get("saved", True) else FELL_SHORT


def parse_change(change: str) -> tuple[str, Any]:
    """Split `KEY=VALUE`. The value is TOML, or else a bare word."""
    key, equals, text = (part.strip() for part in change.partition("="))
    if not key or not equals:
        raise InputError("--set", f"expected KEY=VALUE, such as seed=7, not {change!r}")
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError) as invalid:
        if text.startswith(("[", "{", '"', "'")):
            raise InputError("--set", f"the value of {key} is not valid TOML: {invalid}") from None
        return key, text
    return key, value
