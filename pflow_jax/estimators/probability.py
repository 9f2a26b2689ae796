"""A whole estimate, adaptation included, as one pure function."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from pflow_jax.compiling.programs import compiled
from pflow_jax.errors import InputError
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.indices import Statistics
from pflow_jax.estimators.methods.cross_entropy import CrossEntropy, CrossEntropyState
from pflow_jax.estimators.methods.monte_carlo import MonteCarlo
from pflow_jax.estimators.risk import RiskOutputs, risk_indices
from pflow_jax.estimators.sampling import Scored, subkey
from pflow_jax.estimators.sums import WeightedSums, Weights
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.proposal import Proposal


def probability(
    events: Events,
    *,
    key: PRNGKeyArray,
    method: CrossEntropy | MonteCarlo | Proposal | None = None,
    samples: int = 10_000,
) -> Estimate:
    """Adapt, by `CrossEntropy()` unless told otherwise, and estimate each event from `samples` fresh samples.

    It is pure JAX: `jit` it, and `vmap` it over keys or over what the score closes over. The estimate holds
    arrays with an entry for each event. An event that no sample showed is 0, with half its 95% bound as the
    error.
    """
    method = CrossEntropy() if method is None else method
    if not isinstance(method, CrossEntropy | MonteCarlo | Proposal):
        remedy = "Auto() searches on the host, so pass it to estimate_risk, or pass its state's proposal"
        wanted = "CrossEntropy(), MonteCarlo() or a Proposal"
        raise InputError("method", f"expected {wanted}, not {method!r}; {remedy}")
    if not hasattr(samples, "__index__") or isinstance(samples, jax.core.Tracer) or samples < 2:
        raise InputError("samples", f"expected a fixed whole number from 2, not {samples!r}")
    return _probability(events, key, method, operator.index(samples))


@compiled
def _probability(events: Events, key: PRNGKeyArray, method: Any, samples: int) -> Estimate:
    if not isinstance(method, CrossEntropy):
        proposal = events.nominal if isinstance(method, MonteCarlo) else method.weighted_to(events.inputs)
        return _sampled(events, proposal, subkey(key, 1), samples)

    def one_event(number: Array) -> Estimate:
        def round_of(state: CrossEntropyState) -> CrossEntropyState:
            own = subkey(key, 0, number, state.rounds)
            draws, log_weight = state.proposal.sample(own, method.round_samples)
            worst = events.worst(events.scores(_outputs(events, draws)))
            return method.update(state, Scored(draws, log_weight, worst.score[:, number]))

        state = lax.while_loop(lambda state: ~state.finished, round_of, method.init(events))
        found: Any = _sampled(events, state.proposal, subkey(key, 1, number), samples)
        return Estimate(found.value[number], found.stderr[number])

    return lax.map(one_event, jnp.arange(len(events.sizes)))


def _outputs(events: Events, draws: Draw) -> Array:
    return jax.vmap(lambda draw: jnp.ravel(events.score(draw)))(draws)


def _sampled(events: Events, proposal: Proposal, key: PRNGKeyArray, samples: int) -> Estimate:
    """Sum block by block, so that memory does not grow with the samples."""
    outputs, blocks = RiskOutputs(events.limits), -(-samples // events.block_rows)
    size = -(-samples // blocks)

    def add(number: Array, sums: WeightedSums) -> WeightedSums:
        draws, log_weight = proposal.sample(key, size, number * size)
        weights = Weights.of(log_weight, jnp.minimum(samples - number * size, size))
        return sums.merge(weights.sums(outputs.stacked(_outputs(events, draws))))

    sums = lax.fori_loop(0, blocks, add, WeightedSums.empty(len(events.sizes), len(outputs.names)))
    statistics = Statistics(sums, outputs.names, proposal.nominal_weight)
    found = risk_indices(events)["probability"].estimate(statistics)
    assert all(jnp.shape(part) == (len(events.sizes),) for part in found)
    return found
