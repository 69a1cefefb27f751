"""Likelihoods that mislead a search: separated, in odd units, indexed past the end, or far from concave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxmatch as jm
from tests.inference import nist


def logit(beta, data):
    index = data["X"] @ beta
    return data["y"] * index - jnp.logaddexp(0, index)


def probit(beta, data):
    return norm.logcdf((2 * data["y"] - 1) * (data["X"] @ beta))


def logit_scores(beta, data):
    return data["X"] * (data["y"] - jax.nn.sigmoid(data["X"] @ beta))[:, None]


def binary(seed, columns=3):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(200), rng.normal(size=(200, columns - 1))]
    return {"X": X, "y": 1.0 * (X[:, 1] + rng.logistic(size=200) > 0)}


@pytest.mark.parametrize("loglik", [logit, probit])
@pytest.mark.parametrize("origin", [0, 200])
def test_complete_separation_is_never_called_converged(loglik, origin):
    for seed in range(8):
        X = binary(seed)["X"] + np.array([0, origin, 0])
        with pytest.warns(jm.ConvergenceWarning, match="complete separation"):
            fit = jm.mle(loglik, np.zeros(3), {"X": X, "y": 1.0 * (X[:, 1] > origin)})
        assert not fit.converged and np.isnan(fit.std_errors).all()


@pytest.mark.parametrize("origin", [0, 200])
def test_the_scores_of_a_separated_logit_give_a_warning(origin):
    for seed in range(8):
        X = binary(seed, 5)["X"] + origin * np.eye(1, 5, 1)
        with pytest.warns((jm.ConvergenceWarning, jm.IdentificationWarning)):
            jm.gmm(logit_scores, np.zeros(5), {"X": X, "y": 1.0 * (X[:, 1] > origin)})


@pytest.mark.slow
def test_estimate_fails_on_complete_separation():
    for seed in range(8):
        X = binary(seed)["X"]
        assert not jm.estimate(jm.Likelihood(logit, np.zeros(3)), {"X": X, "y": 1.0 * (X[:, 1] > 0)}).converged


def ordered(params, x):
    below = jax.nn.sigmoid(params["cut"] + params["gap"] * jnp.arange(2)[None] - params["slope"] * x[:, None])
    return jnp.log(jnp.diff(below, axis=1, prepend=0.0, append=1.0)[jnp.arange(200), 1 * (x > -0.5) + (x > 0.5)])


@pytest.mark.parametrize("tolerance", [1e-4, 1e-5])
def test_separation_is_found_where_a_search_stops_short_of_the_far_tail(tolerance):
    start, search = {"cut": 0.0, "gap": jm.Positive(1.0), "slope": 0.0}, jm.TrustRegion(tolerance=tolerance)
    for seed in range(4):
        with pytest.warns((jm.ConvergenceWarning, jm.IdentificationWarning), match="separation"):
            fit = jm.mle(ordered, start, binary(seed)["X"][:, 1], optimizer=search)
        assert np.isnan(list(fit.std_errors.values())).all()


def test_separation_is_found_in_formulas_that_overflow_on_the_flat_side():
    def plain_logit(beta, data):
        return data["y"] * (data["X"] @ beta) - jnp.log(1 + jnp.exp(data["X"] @ beta))

    for seed in range(4):
        data = binary(seed)
        with pytest.warns(jm.ConvergenceWarning):
            jm.mle(ordered, {"cut": 0.0, "gap": jm.Positive(1.0), "slope": 0.0}, data["X"][:, 1])
        data["X"][:, 2] = data["X"][:, 2] > 1
        with pytest.warns(jm.IdentificationWarning, match="separation"):
            fit = jm.mle(plain_logit, np.zeros(3), data | {"y": np.maximum(data["y"], data["X"][:, 2])})
        assert np.isnan(fit.std_errors).tolist() == [False, False, True]


def test_separation_with_ties_leaves_the_other_coefficient_as_fitted_on_the_tied_rows():
    for seed in range(8):
        data = binary(seed)
        grade = np.arange(200) % 5
        data["X"][:, 2], data["y"] = grade, np.where(grade == 2, data["y"], grade > 2)
        with pytest.warns(jm.IdentificationWarning, match="separation"):
            fit = jm.mle(logit, np.zeros(3), data)
        tied = jm.mle(logit, np.zeros(2), {"X": data["X"][grade == 2, :2], "y": data["y"][grade == 2]})
        assert_allclose(fit.std_errors, [np.nan, tied.std_errors[1], np.nan], rtol=1e-4)
        assert "other starting values" in " ".join(fit.summary().split())


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_sum_of_squares_that_fits_exactly_is_not_separation(level):
    with pytest.warns(jm.IdentificationWarning, match="Not identified"):
        assert jm.mle(lambda p, y: -((y - p.sum()) ** 2), np.ones(2), np.full(5, level)).converged


@pytest.mark.parametrize(("estimator", "function"), [(jm.mle, logit), (jm.gmm, logit_scores)])
@pytest.mark.parametrize("unit", [1e-10, 1e-14, 1e-40, 1e12])
def test_the_units_of_a_regressor_do_not_matter(estimator, function, unit):
    data, units = binary(0), np.array([1, unit, 1])
    plain, scaled = (estimator(function, np.zeros(3), data | {"X": data["X"] * x[None]}) for x in (np.ones(3), units))
    assert_allclose(scaled.params * units, plain.params, rtol=1e-6)
    assert_allclose(scaled.std_errors * units, plain.std_errors, rtol=1e-6)


LOOKUPS = {
    "pairs": lambda logs, y: logs[jnp.arange(len(y)), y],
    "vmap": jax.vmap(lambda row, y: row[y]),
    "map": lambda logs, y: jax.lax.map(lambda pair: pair[0][pair[1]], (logs, y)),
    "jit": jax.jit(lambda logs, y: logs[jnp.arange(len(y)), y.astype(int)]),
    "one_hot": lambda logs, y: (jax.nn.one_hot(y, 4) * logs).sum(axis=1),
    "scatter": lambda logs, y: (jnp.zeros_like(logs).at[jnp.arange(len(y)), y].set(1.0) * logs).sum(axis=1),
}


@pytest.mark.parametrize("lookup", LOOKUPS)
def test_choices_coded_from_one_are_reported(lookup):
    def loglik(slope, data):
        return LOOKUPS[lookup](jax.nn.log_softmax(slope * data["X"]), data["y"])

    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4))
    y = (X + rng.gumbel(size=X.shape)).argmax(axis=1)
    assert abs(jm.mle(loglik, 0.0, {"X": X, "y": y}).params - 1) < 0.3
    with pytest.warns(jm.JaxmatchWarning, match="index 4 on an axis of length 4"):
        jm.mle(loglik, 0.0, {"X": X, "y": y + 1})


def test_groups_and_parameters_counted_from_one_are_reported():
    data = {"y": np.arange(9.0), "group": np.arange(9) % 3 + 1}
    for moments in (lambda p, d: d["y"] - p[0] - jnp.arange(3)[d["group"]], lambda p, d: d["y"] - p[1]):
        with pytest.warns(jm.JaxmatchWarning, match="Python counts from 0"):
            jm.gmm(lambda p, d, moments=moments: moments(p, d)[:, None], np.zeros(1), data)


def test_a_derived_value_or_test_that_counts_from_one_is_reported():
    fit, weights = jm.mle(logit, np.zeros(3), binary(0)), np.array([0.5, 0.5])
    assert_allclose(fit.derive(lambda p: p[np.array([1, 2])] @ weights).params, fit.params[1:].mean())
    with pytest.warns(jm.JaxmatchWarning, match="index 3 on an axis of length 3"):
        fit.derive(lambda p: p[np.array([2, 3])] @ weights)
    with pytest.warns(jm.JaxmatchWarning, match="index 3 on an axis of length 3"):
        fit.wald(lambda p: p[3])


def test_a_code_for_missing_values_is_reported_as_an_index():
    with pytest.warns(jm.JaxmatchWarning, match="index -9 on an axis of length 3"):
        jm.mle(lambda p, group: -((p - jnp.arange(3.0)[group]) ** 2), 0.0, np.array([0, 1, -1, -9]))


@pytest.mark.parametrize(
    "zero",
    [
        lambda i: jnp.zeros((2, 2)).at[jnp.tril_indices(2)].set(0.0).sum(),
        lambda i: jnp.zeros(2).at[i].get(mode="clip").sum() + jnp.take(jnp.zeros(2), i, mode="clip").sum(),
        lambda i: jnp.repeat(jnp.zeros(4), i, total_repeat_length=2).sum() * jnp.unique(i, size=2).sum(),
        lambda i: 0.0 * jnp.nonzero(i, size=2)[0].sum() * jnp.histogram(1.0 * i, 2, (0, 1))[0].sum(),
    ],
)
def test_the_functions_of_jax_that_step_out_of_range_on_purpose_are_not_reported(zero):
    assert_allclose(jm.mle(lambda p, i: -((p - i - zero(i)) ** 2), 0.0, np.arange(4)).params, 1.5)


def test_padding_that_is_declared_or_negative_is_not_reported():
    def loglik(mean, data):
        shifts = jnp.arange(3.0)
        shift = (
            shifts.at[data["group"]].get(mode="fill", fill_value=0.0) + shifts[-1] + shifts[data["group"].clip(0, 2)]
        )
        return -((data["y"] - mean - shift) ** 2)

    assert_allclose(jm.mle(loglik, 0.0, {"y": np.zeros(4), "group": np.arange(4)}).params, -4.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", nist.CURVES)
def test_nist_certified_values_are_reached_from_both_starts(name, data_path):
    regression = nist.read(data_path(f"nist/{name}.dat"))
    for start in regression.starts:
        fit = regression.fit(start)
        assert fit.converged and regression.is_certified(fit.params["b"])


def lanczos():
    """Three exponentials, rounded to four decimals. From this start, Newton's method merges two of them."""
    x = np.arange(24) * 0.05
    y = np.round(0.0951 * np.exp(-x) + 0.8607 * np.exp(-3 * x) + 1.5576 * np.exp(-5 * x), 4)
    return nist.Regression("Lanczos3", {"x": x, "y": y}, np.array([[0.5, 0.7, 3.6, 4.2, 4, 6.3]]), np.zeros(6))


def test_a_further_search_separates_merged_terms_and_resumes(tmp_path):
    from scipy.optimize import least_squares

    problem = lanczos()
    expected = least_squares(lambda b: np.asarray(problem.residuals(b)), problem.starts[0], method="lm", xtol=1e-14)
    fit, again = (problem.fit(problem.starts[0], checkpoint=tmp_path / "search") for _ in range(2))
    assert_allclose(np.sum(problem.residuals(fit.params["b"]) ** 2), 2 * expected.cost, rtol=1e-6)
    assert_allclose(again.params["b"], fit.params["b"], rtol=1e-6)
    assert "other optima" in " ".join(fit.diagnostics.remarks)


def test_a_search_that_the_user_has_set_is_not_repeated_and_its_flat_end_suggests_other_starts():
    problem = lanczos()
    with pytest.warns(jm.IdentificationWarning, match="other starting values"):
        fit = problem.fit(problem.starts[0], max_steps=400)
    assert not any("Searches" in remark for remark in fit.diagnostics.remarks)
