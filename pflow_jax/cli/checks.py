"""`pflow-jax check`."""

from pathlib import Path
from typing import TYPE_CHECKING

from pflow_jax.cli.console import ANSWERED, open_console, set_up_jax
from pflow_jax.io.inspection import inspect_file
from pflow_jax.report import check
from pflow_jax.report.content import Table
from pflow_jax.report.terminal import print_tables, print_warnings

if TYPE_CHECKING:
    from pflow_jax.scenarios import Scenarios
    from pflow_jax.study.resolved import Study


def check_file(file: str, case: str | None) -> int:
    if Path(file).suffix.lower() == ".toml":
        tables, warnings = _study(file)
    else:
        inspection = inspect_file(file, case)
        tables, warnings = check.tables(inspection), inspection["warnings"]
    console = open_console()
    print_tables(console, tables)
    print_warnings(console, warnings)
    return ANSWERED


def _study(file: str) -> tuple[list[Table], list[str]]:
    from pflow_jax.kinds.base_case import base_case_first
    from pflow_jax.loading import load_study
    from pflow_jax.scenarios import Scenarios
    from pflow_jax.scenarios.quantities import MonitoredQuantity

    set_up_jax()
    study = load_study(file)
    title, files = f"{file}: {study.spec.kind} study", ("Files", ", ".join(study.hashes))
    if study.spec.kind == "chronological":
        from pflow_jax.kinds.chronological.methods import Simulation

        facts = [files, *check.hourly_facts(Simulation.of(study).system)]
        return [Table("contents", title, ("Item", "As read"), facts)], list(study.warnings)
    model = Scenarios.of(study)
    kinds = [label.kind for part in model.labels for label in part]
    rows = [
        ("Case", repr(study.grid)[len("Grid(") : -1]),
        files,
        (
            "Random inputs",
            ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds)) or "none",
        ),
        ("Method", study.spec.method.name),
    ]
    for section in ("event", "limit", "output"):
        for number, asked in enumerate(getattr(study.spec, section, None) or (), 1):
            key = f"{section}[{number}]"
            rows.append((key, MonitoredQuantity.of(study, asked, key).default_name))
    table = Table("contents", title, ("Item", "As read"), rows)
    return [table], base_case_first([*_base_warnings(study, model), *study.warnings, *model.warnings])


def _base_warnings(study: "Study", model: "Scenarios") -> list[str]:
    from pflow_jax.execution.runner import Runner
    from pflow_jax.kinds import part_of_kind
    from pflow_jax.kinds.base_case import unsolved_warnings

    kind = "reliability" if study.spec.kind == "ranking" else study.spec.kind
    pose = getattr(part_of_kind("study", kind), "pose", None)
    if pose and (posed := pose(study, Runner())):
        return posed.base_warnings()
    return unsolved_warnings(model.for_compiling(study)) if study.spec.operation.network == "ac" else []
