"""Distributions by plain sampling."""

import dataclasses

import jax
import numpy as np

from pflow_jax.estimators.batches import Batched
from pflow_jax.estimators.sampling import Sampler, Source
from pflow_jax.estimators.stopping import Target, upper_bound
from pflow_jax.execution.blocks import Block, Progress
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.distribution.marginals import Estimates, Marginals
from pflow_jax.kinds.distribution.outputs import Meter
from pflow_jax.kinds.distribution.tally import Scale, Tally, tally
from pflow_jax.network.tables import Floats
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.proposal import Proposal

_PILOT_SAMPLES = 256
# Among all of a grid's voltages and flows, a few move only in rare outages, and would hold up the rest.
_SHARE_OF_UNLISTED_SPREADS = 0.9
# With no solution in so many samples, more of them are unlikely to give a distribution.
_HOPELESS_SAMPLES = 10_000


@dataclasses.dataclass(frozen=True)
class _Tallying:
    sampler: Sampler

    def __call__(self, params: tuple[Source, Scale], block: Block) -> Tally:
        scored = self.sampler(params[0], block)
        return tally(scored.values, scored.log_weight > -np.inf, params[1])


def start_sampling(study: Study, meter: Meter, runner: Runner) -> tuple[Sampler, Source, Scale]:
    """Fit the scale to the first samples. The main stage takes those again, so they count once."""
    sampler = Sampler(Batched(meter), meter.block_size)
    source = Source.of(jax.random.key(study.spec.seed), Proposal.of(meter.model.inputs))
    pilot = sampler.collect(source, _PILOT_SAMPLES, runner).values
    return sampler, source, Scale.of(pilot.values[pilot.solved], meter.limits.resolution)


def sample(study: Study, meter: Meter, levels: Floats, runner: Runner) -> Marginals:
    spec, method = study.spec, study.spec.method
    target = Target(method.target_cov, method.max_samples, method.samples)
    sampler, source, scale = start_sampling(study, meter, runner)
    n_outputs = len(scale.centre) - len(meter.events)

    def progress(sums: Tally, samples: int) -> Progress:
        if target.samples is not None:
            return Progress(samples / target.samples)
        if sums.solved < 2:
            return Progress(samples / _HOPELESS_SAMPLES)
        std = sums.moments(scale)[1]
        covs = (std.stderr / np.where(std.value > 0, std.value, 1))[:n_outputs]
        worst = max(np.quantile(covs, 1 if spec.output else _SHARE_OF_UNLISTED_SPREADS), sums.solved**-0.5)
        return Progress(float(target.cov / worst) ** 2, f"spreads to {worst:.1%}")

    done = runner.accumulate(
        "sampling",
        _Tallying(sampler),
        (source, scale),
        empty=Tally.empty(len(scale.centre)),
        block_size=sampler.block_size,
        max_samples=target.most_samples,
        progress=progress,
        merge=Tally.merge,
    )
    sums = done.sums
    mean, std = sums.moments(scale)
    return Marginals(
        mean,
        std,
        sums.quantiles(levels),
        _beyond(sums, spec.operation.unsolved),
        sums.curves(),
        shares_of(np.array([sums.samples - sums.solved]), sums.samples).at(0),
        done.samples,
        bool(target.reached(done.stop) and sums.solved > 1),
        ("Too few samples have a solution to give a distribution.",) if sums.solved < 2 else (),
    )


def unseen_bound(marginals: Marginals) -> float:
    """Bound, at 95% confidence, the probability of a limit that no solved sample broke."""
    return upper_bound(marginals.evaluations * (1 - np.nan_to_num(marginals.unsolved.value)))


def _beyond(sums: Tally, policy: str) -> Estimates:
    hits = sums.beyond + (policy == "event") * (sums.samples - sums.solved)
    return shares_of(hits, sums.solved if policy == "discard" else sums.samples)


def shares_of(hits: Floats, samples: float) -> Estimates:
    """With no hits, or only hits, an error of 0 would claim to be exact: two errors then reach the bound."""
    share = hits / (samples or np.nan)
    stderr = np.sqrt(share * (1 - share) / (samples - 1 if samples > 1 else np.nan))
    return Estimates(share, np.where(stderr == 0, upper_bound(samples) / 2, stderr))
