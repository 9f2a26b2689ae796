"""What a study estimates. An index is a function of its outputs' means, with its error by the delta method.

An error of 0 would claim an exact answer. So what no sample showed is 0 with half its 95% bound as the error.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.arrays import array_module
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.stopping import Target, upper_bound
from pflow_jax.estimators.sums import Diagnostics, WeightedSums

# With fewer, the standard error is itself so uncertain that a lucky batch would end the run.
_LEAST_EFFECTIVE_SAMPLES = 50
_LEAST_GROUPS = 32
_FEW_HITS = 10
_LEAST_CONTROL_SAMPLES = 30
_ROUNDING = 1e-6  # a relative error under this is what is left of cancelling sums
_STEP = 1e-150

Means = Mapping[str, Any]


class Statistics(NamedTuple):
    """The sums of named outputs, `[..., output]`. Any further outputs are control variates."""

    sums: WeightedSums
    names: tuple[str, ...] = ("value", "given")
    nominal_weight: Any = 1.0
    exact: bool = False
    """Whether the sums are over every state that counts, so that they have no error."""
    controlled: Any = False
    unexamined: Any = 0.0
    """A 95% bound on the probability of failing states that neither the search nor the samples looked at."""
    control_slopes: Any = None
    """`[..., k, k]`, if controls were regressed out of the sums."""

    def of(self, field: str, output: str) -> Any:
        return getattr(self.sums, field)[..., self.names.index(output)]

    def diagnostics(self, output: str, part: int) -> Diagnostics:
        return self.sums.diagnostics((part, self.names.index(output)))

    def with_controls(self) -> "Statistics":
        """Regress out the controls that were seen often enough to fit, if the first output was too."""
        often = self.sums.effective_samples >= _LEAST_CONTROL_SAMPLES
        usable = often & often[..., :1] & (np.arange(often.shape[-1]) >= len(self.names))
        if not usable.any() or self.sums.groups <= usable.sum(-1).max() + 2:
            return self
        sums, slopes = self.sums.controlled(usable), self.sums.control_slopes(usable)
        return self._replace(sums=sums, controlled=usable.any(-1), control_slopes=slopes)


@dataclasses.dataclass(frozen=True, eq=False)
class Index:
    """`offset + scale × value`. It has the sums' leading axes."""

    output: str
    _: dataclasses.KW_ONLY
    scale: Any = 1.0
    offset: Any = 0.0
    target: Any = None
    """Its name in messages, or one for each part, if it must reach the target."""
    floor: float = 0.0
    """A smaller value needs only the error that this one would."""
    least_groups: int = _LEAST_GROUPS

    def value(self, means: Means) -> Any:
        raise NotImplementedError

    def bounded(self, statistics: Statistics, value: Any, stderr: Any) -> tuple[Any, Any]:
        """Return the value and an error that allows for what the samples did not show."""
        raise NotImplementedError

    def partial(self) -> "Index":
        """Return the index for sums over only some states, where no event follows from its opposite."""
        unknown = {name: x for name, x in {"opposite": None, "solved": ()}.items() if hasattr(self, name)}
        return dataclasses.replace(self, **unknown)  # type: ignore[arg-type]

    def linearised(self, statistics: Statistics) -> tuple[Any, Any]:
        """Return the value and its gradient by the means, which a complex step gives to the last digit."""
        mean = statistics.sums.mean
        stepped = mean[..., None, :] + 1j * _STEP * np.eye(mean.shape[-1])
        with np.errstate(all="ignore"):
            found = self.value({name: stepped[..., k] for k, name in enumerate(statistics.names)})
        return found.real[..., 0], found.imag / _STEP

    def influence(self, statistics: Statistics) -> Any:
        """Return the estimate's gradient by the means as they were sampled, before any regression."""
        gradient, slopes = self.linearised(statistics)[1], statistics.control_slopes
        gradient = gradient if slopes is None else gradient - (gradient[..., None, :] @ slopes)[..., 0, :]
        return np.reshape(self.scale, (-1, 1)) * gradient

    def estimate(self, statistics: Statistics) -> Any:
        """Return an `Estimate` of arrays."""
        (value, gradient), sums = self.linearised(statistics), statistics.sums
        xp, stderr = array_module(sums), 0 * value
        if not statistics.exact:
            variance = (gradient[..., None] * sums.covariance * gradient[..., None, :]).sum((-1, -2))
            value, stderr = self.bounded(statistics, value, xp.sqrt(xp.maximum(variance, 0)))
        unknown = xp.where((sums.samples > 0) & xp.isfinite(value), 0, np.nan)
        return Estimate(self.offset + self.scale * value + unknown, abs(self.scale) * stderr + unknown)

    def seen(self, statistics: Statistics) -> Any:
        return statistics.of("hits", self.output) > 0

    def progress(self, statistics: Statistics, target: Target) -> Any:
        """Return the share of the needed samples that the sums hold."""
        value, stderr = self.estimate(statistics)
        precise = (
            np.nan_to_num(target.cov * np.maximum(value, self.floor or -np.inf) / np.maximum(stderr, 1e-100))
            ** 2
        )
        often = statistics.of("effective_samples", self.output) / _LEAST_EFFECTIVE_SAMPLES
        return np.minimum(np.minimum(precise, often), statistics.sums.groups / self.least_groups)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Mean(Index):
    """The expectation of an output."""

    largest: Any = np.nan
    """How large the output can be. Unless that is known, its mean has no bound while it is unseen."""
    within: str | None = None
    """An event outside which the output is 0."""
    discard: str | None = None
    """The event of having no solution, if the mean is over the other samples."""
    solved: tuple[str, ...] = ()
    """Outputs that add up to its opposite. They are the better measure where most samples are discarded."""

    def value(self, means: Means) -> Any:
        return means[self.output] / self._kept(means)

    def _kept(self, means: Means) -> Any:
        if self.discard is None:
            return 1.0
        kept = 1 - means[self.discard]
        solved = sum(means[name] for name in self.solved) if self.solved else kept
        xp = array_module(kept)
        return xp.where(kept.real >= 0.5, kept, xp.where(solved.real > 0, solved, np.nan))

    def bound(self, statistics: Statistics) -> Any:
        """Bound, at 95% confidence, the probability of what no sample showed."""
        groups = self._counted(statistics) * statistics.sums.groups / (statistics.sums.samples + 1e-300)
        bound = upper_bound(groups, statistics.nominal_weight)
        if self.within is None:
            return bound
        within = functools.partial(statistics.of, output=self.within)
        part = within("mean") * upper_bound(within("effective_samples"))
        return array_module(part).where(within("hits") > 0, part, bound)

    def _counted(self, statistics: Statistics) -> Any:
        discarded = statistics.of("hits", self.discard or self.output) * bool(self.discard)
        return statistics.sums.samples - discarded

    def bounded(self, statistics: Statistics, value: Any, stderr: Any) -> tuple[Any, Any]:
        xp, hits = array_module(value), statistics.of("hits", self.output)
        # Where a control or the strata have fitted every sample so far, allow for two that they would not.
        fitted = statistics.controlled | (stderr <= _ROUNDING * abs(value))
        misfits = np.sqrt(2) * fitted * abs(value) / xp.maximum(hits, 1)
        # Allow too for one more sample as heavy as the heaviest, and for one from what was not examined.
        heaviest = statistics.of("largest", self.output) / xp.maximum(statistics.sums.samples, 1)
        unexamined = statistics.unexamined / 3 * self._size(statistics, value)
        stderr = xp.sqrt(
            stderr**2 + misfits**2 + ((statistics.nominal_weight < 1) * heaviest) ** 2 + unexamined**2
        )
        unseen = self.largest * self.bound(statistics) / 2
        missed = xp.where(self._may_be_missed(statistics), unseen, np.nan)
        return value, xp.where(hits > 0, xp.fmax(stderr, missed), unseen)

    def _size(self, statistics: Statistics, value: Any) -> Any:
        """Return the output's usual size in the event."""
        event = statistics.of("mean", self.within or statistics.names[0])
        return abs(value) / array_module(event).maximum(event, 1e-300)

    def _may_be_missed(self, statistics: Statistics) -> Any:
        """Whether most of it may lie where no sample went. The proposal aims only at the first output."""
        is_minor = self.target is None and (self.output != statistics.names[0] or self.within is not None)
        return is_minor & (statistics.of("effective_samples", self.output) < _FEW_HITS)

    def progress(self, statistics: Statistics, target: Target) -> Any:
        # The event may come without the output, as an unsolved state sheds nothing. Then 0 is never precise.
        never = self.within is not None and (statistics.of("hits", self.within) > 0) & ~self.seen(statistics)
        return np.where(never, np.inf, super().progress(statistics, target))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Probability(Mean):
    """The expectation of an output that is 0 or 1."""

    largest: Any = 1.0
    opposite: str | None = None
    """The opposite event, which gives a probability near 1 more precisely."""

    def value(self, means: Means) -> Any:
        direct = super().value(means)
        if self.opposite is None:
            return direct
        indirect = 1 - means[self.opposite] / self._kept(means)
        return array_module(direct).where(direct.real <= 0.5, direct, indirect)

    def _size(self, statistics: Statistics, value: Any) -> Any:
        return 1.0

    def _may_be_missed(self, statistics: Statistics) -> Any:
        return super()._may_be_missed(statistics) | (self.within is not None)

    def certain(self, statistics: Statistics) -> Any:
        """Whether every sample that counts was in the event."""
        hits = statistics.of("hits", self.output)
        return (hits > 0) & (hits == self._counted(statistics))

    def bounded(self, statistics: Statistics, value: Any, stderr: Any) -> tuple[Any, Any]:
        (value, stderr), xp = super().bounded(statistics, value, stderr), array_module(value)
        # A proposal with little or no nominal part may lie wholly inside a rare event.
        certain = self.certain(statistics) & (value > 0.5) & ((statistics.nominal_weight > 0) | (value >= 1))
        stderr = xp.where(certain, self.bound(statistics) / 2, stderr)
        return xp.where(certain, 1, xp.minimum(value, 1)), stderr


@dataclasses.dataclass(frozen=True, eq=False)
class Ratio(Index):
    """The expectation of an output over that of another: a conditional mean, if that is an event."""

    output: str = "value"
    given: str = "given"
    _: dataclasses.KW_ONLY
    is_share: bool = False
    """Whether it lies from 0 to 1, so that the samples not drawn can move it only by their part."""
    resolution: Any = np.nan
    """The error if the output was 0 in every sample."""

    def value(self, means: Means) -> Any:
        return means[self.output] / np.where(means[self.given].real > 0, means[self.given], np.nan)

    def bounded(self, statistics: Statistics, value: Any, stderr: Any) -> tuple[Any, Any]:
        undrawn = upper_bound(statistics.of("effective_samples", self.given)) / 2
        if self.is_share:
            unexamined = statistics.unexamined / 3 / np.maximum(statistics.of("mean", self.given), 1e-300)
            return value, np.maximum(np.hypot(stderr, np.minimum(unexamined, 0.5)), undrawn)
        stderr = np.where(stderr <= _ROUNDING * abs(value), undrawn * abs(value), stderr)
        return value, np.where(self.seen(statistics), stderr, self.resolution)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Std(Ratio):
    """The standard deviation of an output, given an event."""

    square: str
    counted: Any = True
    """The parts that the target is for."""
    coverage: float = 1.0
    """The share of those that must reach it."""

    def value(self, means: Means) -> Any:
        variance = means[self.square] / means[self.given] - super().value(means) ** 2
        return np.where(variance.real <= 0, 0, np.sqrt(variance))

    def seen(self, statistics: Statistics) -> Any:
        return statistics.of("hits", self.given) > 1

    def bounded(self, statistics: Statistics, value: Any, stderr: Any) -> tuple[Any, Any]:
        samples = statistics.of("effective_samples", self.given)
        bessel = np.sqrt(samples / np.where(samples > 1, samples - 1, np.nan))
        return value * bessel, np.where(value > 0, stderr, self.resolution)

    def progress(self, statistics: Statistics, target: Target) -> Any:
        value, stderr = self.estimate(statistics)
        covs = np.where(value > 0, stderr / np.where(value > 0, value, 1), 0)[self.counted]
        # A spread can look precise after a few samples. A mean's error is then to be the same share of it.
        least = np.maximum(statistics.of("effective_samples", self.given), 1e-6) ** -0.5
        precise = (target.cov / np.maximum(np.quantile(covs, self.coverage), least)) ** 2
        return np.minimum(np.nan_to_num(precise), statistics.sums.groups / self.least_groups)
