"""`pflow-jax solve`."""

from pathlib import Path

from pflow_jax.cli.console import ANSWERED, FELL_SHORT, open_console, progress_bar, set_up_jax
from pflow_jax.io.case import load_case
from pflow_jax.io.result_file import to_json
from pflow_jax.powerflow.options import Newton
from pflow_jax.powerflow.solve import solve
from pflow_jax.report import power_flow
from pflow_jax.report.terminal import print_tables, print_warnings


def solve_case(case: str, q_limits: bool, controls: bool, as_json: bool, out: Path | None) -> int:
    set_up_jax()
    grid, point = load_case(case)
    with progress_bar():
        solution = solve(grid, point, Newton(q_limits=q_limits, controls=controls))
        document = power_flow.describe(solution)
    succeeded = document["converged"]
    if out is not None and not succeeded:
        document["warnings"].append(f"{out} was not written, as there is no solution to put in it.")
    elif out is not None:
        from pflow_jax.io.matpower_writer import write_matpower

        try:
            document["warnings"] += write_matpower(out, grid, point, solution)
        except OSError as error:
            document["warnings"].append(f"{out} could not be written: {error.strerror or error}.")
            succeeded = False
    if as_json:
        print(to_json(document))
    else:
        print_tables(open_console(), power_flow.tables(document))
    print_warnings(open_console(stderr=as_json), document["warnings"])
    return ANSWERED if succeeded else FELL_SHORT
