import jax.extend.random
import jax.numpy as jnp
import numpy as np
import scipy.stats

from jaxfilter.backend import streams


def test_the_hash_is_threefry():
    words = np.random.default_rng(0).integers(0, 2**32, 102, dtype=np.uint32)
    seed, counters = jnp.asarray(words[:2]), jnp.asarray(words[2:])
    found = jax.jit(streams.threefry)(seed, counters[:50], counters[50:])
    expected = jax.extend.random.threefry_2x32(seed, counters)
    np.testing.assert_array_equal(np.concatenate(found), expected)


def test_the_numbers_are_normal_and_independent():
    @jax.jit
    def draw(runs):
        seeds = streams.run_seeds(jnp.array([[1], [2]], jnp.uint32), runs)
        places = [(0, 0), (1, 0), (1, 1), (2, 0)]
        return jnp.concatenate(
            [streams.normals(seeds, s, jnp.full(1, c, jnp.uint32), 2, float) for s, c in places]
        )

    values = np.asarray(draw(np.arange(200_000, dtype=np.uint32)))
    assert scipy.stats.kstest(values.ravel(), "norm").pvalue > 0.01
    assert abs(values.var() - 1) < 4 * np.sqrt(2 / values.size)
    assert 70 < (np.abs(values) > 4).sum() < 135  # 101 are expected
    with_next_run = np.concatenate([values[:, 1:], values[:, :-1]])
    for power in (1, 2):
        assert np.abs(np.corrcoef(with_next_run**power) - np.eye(16)).max() < 0.01
