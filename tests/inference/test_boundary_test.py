import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmatch as jm
from jaxmatch.inference import boundary_score_test


def squares(mean, y):
    return -((y - mean) ** 2) / 2


@pytest.fixture(scope="module")
def sample():
    y, x = np.random.default_rng(0).normal(size=(2, 300))
    return y + 0.1 * x, x + 3


def test_one_parameter_gives_the_one_sided_z_of_the_cleared_score(sample):
    y, x = sample
    residuals = y - y.mean()
    cleared = residuals * (x - np.average(x, weights=residuals**2))
    test = boundary_score_test(jm.mle(squares, 0.0, y), residuals * x)
    assert_allclose(test.statistic, cleared.sum() / np.linalg.norm(cleared), rtol=1e-6)
    assert_allclose(test.p_value, stats.norm.sf(test.statistic), atol=0.004)
    assert boundary_score_test(jm.mle(squares, 0.0, y), -residuals * x).p_value > 0.5


def test_several_parameters_allow_for_their_correlation(sample):
    y, x = sample
    fit, scores = jm.mle(squares, 0.0, y), (y - y.mean()) * x
    alone, twice = boundary_score_test(fit, scores), boundary_score_test(fit, np.c_[scores, 2 * scores, y - y.mean()])
    assert twice.z[2] == 0 and twice.p_value == pytest.approx(alone.p_value, abs=0.005)
    assert boundary_score_test(fit, np.c_[scores, -scores]).p_value == pytest.approx(2 * alone.p_value, abs=0.005)


def test_weights_and_clusters_count(sample):
    y, x = sample
    scores, twice = (y - y.mean()) * x, np.tile(np.arange(300), 2)
    (z,) = boundary_score_test(jm.mle(squares, 0.0, y), scores).z
    assert_allclose(boundary_score_test(jm.mle(squares, 0.0, y, weights=np.full(300, 2)), scores).z, z * 2**0.5)
    clustered = jm.mle(squares, 0.0, y[twice], cluster=twice)
    assert_allclose(boundary_score_test(clustered, scores[twice]).z, z, rtol=0.003)
    with pytest.raises(jm.InputError, match="each of the 600 rows"):
        boundary_score_test(clustered, scores)
    with pytest.raises(jm.InputError, match="maximum likelihood"):
        boundary_score_test(jm.gmm(lambda mean, y: jnp.c_[y - mean], 0.0, y), scores)
