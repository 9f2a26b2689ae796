import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pflow_jax as pf


@pytest.mark.parametrize(
    ("normals", "block_size", "looped"), [(3, 1024, True), (300, 1024, False), (3, 64, False)]
)
def test_any_number_of_batches_gets_its_own_scores_from_one_trace(normals, block_size, looped):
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

    for batches in (1, 4, 3):
        check(batches * block_size)
    assert len(traces) == 1 and events.looped == looped
    check(9 * block_size)
    check(5)
