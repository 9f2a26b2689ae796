import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pflow_jax as pf


@pytest.mark.parametrize(("normals", "block_size", "batches"), [(3, 1024, 4), (300, 1024, 1), (3, 64, 4)])
def test_any_number_of_draws_gets_its_own_scores_from_one_trace(normals, block_size, batches):
    traces = []

    def score(draw):
        traces.append(None)
        return jnp.stack([draw.normal.sum(), draw.normal[0] + draw.count[0]])

    inputs = pf.Inputs.of(normals, failure_rates=[0.5])
    events = pf.Events.of(score, inputs, sizes=[1, 1], block_size=block_size)
    draws = jax.device_get(pf.Proposal.of(inputs).sample(jax.random.key(0), 9 * 1024)[0])
    expected = np.column_stack([draws.normal.sum(1), draws.normal[:, 0] + draws.count[:, 0]])

    def check(rows):
        first = pf.Draw(*(field[:rows] for field in draws))
        np.testing.assert_allclose(events(first), expected[:rows], atol=1e-12)
        np.testing.assert_allclose(events.only(1)(first), expected[:rows, 1:], atol=1e-12)

    for rows in (block_size, 4 * block_size, 3 * block_size, 9 * block_size, 5):
        check(rows)
    assert len(traces) == 1 and events.batches_per_block == batches
