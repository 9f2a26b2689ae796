"""The IEEE RTS hour by hour, on one core and without compiling. The peer needs `pip install assetra`."""

import math
import os
import resource
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import pflow_jax as pf
from benchmarks.markdown import as_markdown
from benchmarks.timing import machine
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.chronological.methods import Simulation
from pflow_jax.kinds.chronological.problem import posed
from pflow_jax.report.content import Table

BATTERY = Path(__file__).parents[1] / "studies" / "rts79-battery.toml"
CASES = {"rts79-battery": {}, "rts79-rare": {"scale.load": 0.785}}


def sampled(changes, method, samples):
    """Return the seconds per sample, and the estimates. Setting up and compiling are not timed."""
    problem = posed(Simulation.of(pf.load_study(BATTERY, changes | {"method.name": method})))
    # A day that needs a longer look-back compiles it, and the first may come late.
    first = samples if method == "short-days" else problem.sampler.block_rows
    problem.estimate(Runner(1), target=pf.Target(samples=first))
    started = time.perf_counter()
    found = problem.estimate(Runner(1), target=pf.Target(samples=samples))
    return (time.perf_counter() - started) / samples, found


def samples_to_one_percent(found, controlled):
    """From the measured variances of LOLE and EENS. The effective samples know nothing of the controls."""
    sums = found.statistics.sums
    if controlled:
        return max(found.part()[key].cov for key in ("lole_h", "eens_mwh")) ** 2 * found.samples / 0.01**2
    return max(found.samples / sums.effective_samples[0, :2] - 1) / 0.01**2


def assetra_seconds_per_year(years=300):
    from assetra import metrics, simulation, system, units, utils

    study, builder = pf.load_study(BATTERY), system.EnergySystemBuilder()
    table, series = study.outages.units, utils.get_hourly_time_series_xr
    load_mw = series(study.profile * study.grid.bus.load_p_mw.sum())
    builder.add_unit(units.DemandUnit(0, load_mw))
    for row in np.repeat(np.arange(len(table)), table.count):
        mw, rate = (
            series(np.full(len(load_mw), x[row])) for x in (table.capacity_mw, table.forced_outage_rate)
        )
        builder.add_unit(units.StochasticUnit(builder.size, table.capacity_mw[row], mw, rate))
    builder.add_unit(units.StorageUnit(builder.size, 200, 200, 200, 800, 0.85))
    run = simulation.ProbabilisticSimulation(*load_mw.time.values[[0, -1]], years)
    run.assign_energy_system(builder.build())
    started = time.perf_counter()
    run.run()
    metrics.ExpectedUnservedEnergy(run).evaluate()
    return (time.perf_counter() - started) / years


def methods_table():
    rows = []
    for name, changes in CASES.items():
        per_year, years = sampled(changes, "monte-carlo", 2**17)
        per_day, days = sampled(changes, "short-days", 2**18)
        plain = per_year * samples_to_one_percent(years, controlled=False)
        for method, each, seconds in (
            ("Plain sampling", per_year, plain),
            ("`monte-carlo`", per_year, per_year * samples_to_one_percent(years, controlled=True)),
            ("`short-days`", per_day, per_day * samples_to_one_percent(days, controlled=True)),
        ):
            rows.append([name, method, round(1 / each), float(f"{seconds:.2g}"), round(plain / seconds)])
    columns = ["Study", "Method", "Samples a second", "Seconds to 1%", "Times sooner than plain"]
    return Table("methods", "Methods", columns, rows)


def scaling_table():
    profile, rows = pf.load_study(BATTERY).profile, []
    for years, samples in ((1, 2**13), (1, 2**17), (3, 2**13), (10, 2**12)):
        changes = {"demand.profile": pd.Series(np.tile(profile, years), name="load_pu")}
        seconds = sampled(changes, "monte-carlo", samples)[0]
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        rows.append(
            [years * len(profile), samples, round(1e9 * seconds / (years * len(profile)), 1), peak_mb]
        )
    return Table("scaling", "Scaling", ["Hours", "Samples", "ns per hour", "Peak memory so far, MB"], rows)


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # before JAX starts its threads
    jax.config.update("jax_enable_x64", True)
    print(machine(), as_markdown(scaling_table()), as_markdown(methods_table()), sep="\n\n")
    ours, theirs = sampled({}, "monte-carlo", 2**15)[0], assetra_seconds_per_year()
    print(
        f"Years a second: {1 / ours:,.0f}, and assetra {1 / theirs:,.0f}: {math.floor(theirs / ours)} times"
    )
