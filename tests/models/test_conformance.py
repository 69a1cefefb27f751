"""What every `jm.Model` must do: a user's own, and each that is built in."""

import inspect
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxmatch as jm
from benchmarks.sorting_monte_carlo import APART
from jaxmatch.models import choice, demand, duration, family, marriage, placement, sorting
from tests.release import model_fits

TABLES = partial(model_fits.saved_tables, Path(__file__).parents[1] / "inference" / "saved" / "0.1.0")


class Poisson(jm.Model):
    data: dict[str, jax.Array]

    def __init__(self, table):
        self.data = {name: jnp.asarray(table[name], float) for name in ("count", "x")}

    @staticmethod
    def loglik(params, data):
        index = params["beta"][0] + params["beta"][1] * data["x"]
        return data["count"] * index - jnp.exp(index)

    def problem(self):
        return jm.Likelihood(self.loglik, {"beta": pd.Series(0.0, ["Intercept", "x"])})


def counts():
    x = np.random.default_rng(0).normal(size=200)
    return [pd.DataFrame({"x": x, "count": np.random.default_rng(1).poisson(np.exp(x / 2))})]


class Case(NamedTuple):
    tables: Callable[[], list[pd.DataFrame]]
    build: Callable[..., jm.Model]
    column: tuple[int, str]  # a table and a column that the model reads
    label: str  # of a free parameter
    options: dict[str, Any] = {}  # noqa: RUF012  (for both `problem` and `fit`)
    fit_options: dict[str, Any] = {}  # noqa: RUF012
    weights: str = "weights"
    tolerance: float = 1e-4  # in standard errors
    has_same_errors: bool = True  # they differ if `fit` adds an earlier step's


def choices(kind, label, model=choice.Logit, **options):
    build = partial(model, formula=choice.SIMULATED_FORMULA, **choice.SIMULATED_OPTIONS[kind], **options)
    return Case(lambda: [choice.simulate(0, kind, people=120)[0]], build, (0, "time"), label)


HELD_IN_FAMILY = {"consumption_weight": 0.8, "productivity": 0.3, "curvature": 0.6, "setback_rate": 0.07}
HELD_IN_FAMILY |= {"marriage_shock_rate": 0.25, "divorce_cost": 0.3, "marriage": 0.5}
CASES = {
    "own": Case(counts, Poisson, (0, "x"), "beta[x]"),
    "duration": Case(
        partial(TABLES, "duration"), partial(duration.CompetingRisks, hazard="weibull"), (0, "time"), "shape[1]"
    ),
    "nested logit": choices("nested", "nesting[public]"),
    "mixed logit": choices("mixed", "sd[time]", draws=16),
    "latent-class logit": choices("classes", "beta[time, 1]")._replace(fit_options={"starts": 1}),
    "probit": choices("probit", "beta[time]", choice.Probit, draws=4),
    "dynamic": Case(
        partial(TABLES, "dynamic"),
        model_fits.engine_replacement,
        (0, "state"),
        "RC",
        {"start": {"RC": 2.0, "theta": 1.0}},
    ),
    "marriage": Case(
        partial(TABLES, "marriage"),
        partial(marriage.Marriage, gains="1 + relationship", exponents="choo_siow"),
        (0, "couples"),
        "gains[Intercept]",
        fit_options={"method": "ml"},
        weights="market_weights",
    ),
    "demand": Case(
        partial(TABLES, "demand"),
        partial(demand.RandomCoefficients, **demand.SIMULATED_FORMULAS),
        (0, "prices"),
        "beta[prices]",
        {"sigma": np.diag([0, 0.5, 0]), "pi": np.array([[0.2], [0], [0]])},
        weights="market_weights",
    ),
    "ranking": Case(partial(TABLES, "ranking"), model_fits.ranked, (0, "x"), "beta[x]"),
    "sorting": Case(
        lambda: list(sorting.simulate(0, neighborhoods=150, households=15_000_000)[:4]),
        sorting.Sorting,
        (1, "rent"),
        "price[6]",
        APART,
        has_same_errors=False,
    ),
    "placement": Case(
        partial(TABLES, "placement"),
        partial(placement.Placement, formula="age", draws=8),
        (0, "age"),
        "shape[exit]",
        {"fixed": model_fits.HELD_IN_PLACEMENT},
        {"check_draws": False},
        "market_weights",
        1e-3,
    ),
    "family": Case(
        partial(TABLES, "family"),
        partial(family.Families, quality_levels=4, marriage_levels=3),
        (0, "father_income"),
        "quality[Intercept]",
        {"method": "likelihood", "fixed": HELD_IN_FAMILY},
        tolerance=0.01,
    ),
}


class Fitted(NamedTuple):
    case: Case
    model: jm.Model
    problem: Any
    fit: jm.Fit

    def refit(self, **options):
        return self.model.fit(**self.case.options | self.case.fit_options | options)


@cache
def _fitted(name):
    case = CASES[name]
    model = case.build(*case.tables())
    return Fitted(case, model, model.problem(**case.options), model.fit(**case.options, **case.fit_options))


@pytest.fixture(
    params=[pytest.param(name, marks=[] if name in ("own", "duration") else pytest.mark.slow) for name in CASES],
    scope="module",
)
def fitted(request):
    with warnings.catch_warnings():  # the samples are tiny, which draws warnings of few draws and weak instruments
        warnings.simplefilter("ignore", jm.JaxmatchWarning)
        return _fitted(request.param)


pytestmark = pytest.mark.filterwarnings("ignore::jaxmatch.JaxmatchWarning")


def rows(problem, params, data):
    output = problem(params, data)
    return output[0] if isinstance(output, tuple) else output


def test_its_arrays_are_its_leaves(fitted):
    leaves = jax.tree.leaves(fitted.model)
    assert {id(leaf) for leaf in jax.tree.leaves(fitted.model.data)} <= set(map(id, leaves))
    assert any(np.size(leaf) > 1 for leaf in leaves)
    assert jax.jit(fitted.model.fit).__doc__ == type(fitted.model).fit.__doc__  # for which the method must have a hash


def test_its_problem_works_under_jit_and_vmap_and_has_a_hessian(fitted):
    (point, unravel), problem, data = ravel_pytree(fitted.fit.params), fitted.problem, fitted.model.data
    line = 0.01 * ravel_pytree(fitted.fit.std_errors)[0]

    def total(t, problem, data):
        return jnp.sum(jnp.sin(rows(problem, unravel(point + t * line), data)))

    both = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None, None)))
    (behind, _, ahead), slopes = both(jnp.array([-1e-3, 0.0, 1e-3]), problem, data)
    assert_allclose(slopes[1], (ahead - behind) / 2e-3, rtol=1e-3)
    assert_allclose(jax.jit(jax.hessian(total))(0.0, problem, data), (slopes[2] - slopes[0]) / 2e-3, rtol=1e-3)


def test_estimate_agrees_with_fit_and_lowers_for_a_gpu(fitted):
    traced = jax.jit(jm.estimate).trace(fitted.problem, fitted.model.data)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    result, table = traced.lower().compile()(fitted.problem, fitted.model.data), fitted.fit.tidy()
    assert result.converged and fitted.fit.converged and list(result.labels) == list(table.index)
    estimates = np.concatenate([np.ravel(result.params[name]) for name in fitted.fit.params])
    errors = table["std_error"].fillna(0)
    assert np.all(np.abs(estimates - table["estimate"]) <= fitted.case.tolerance * errors)
    if fitted.case.has_same_errors:
        assert_allclose(np.sqrt(np.diag(result.cov)), errors, rtol=10 * fitted.case.tolerance)


@pytest.mark.parametrize("name", ["duration", "dynamic", "ranking"])
@pytest.mark.slow
def test_estimate_agrees_with_fit_under_uneven_weights(name):
    fitted = _fitted(name)
    weights = 1 + np.arange(round(fitted.fit.n_obs)) % 3
    result, table = jm.estimate(fitted.problem, fitted.model.data, weights), fitted.refit(weights=weights).tidy()
    assert_allclose(np.concatenate([np.ravel(x) for x in result.params.values()]), table["estimate"], atol=1e-6)
    assert_allclose(np.sqrt(np.diag(result.cov)), table["std_error"].fillna(0), rtol=1e-5)


def test_counting_everything_twice_leaves_the_estimates(fitted):
    name = fitted.case.weights
    count = len(fitted.model.markets) if name == "market_weights" else round(fitted.fit.n_obs)
    twice, table = fitted.refit(**{name: np.full(count, 2)}), fitted.fit.tidy()
    assert twice.n_obs == pytest.approx(2 * fitted.fit.n_obs)
    assert np.all(
        np.abs(twice.tidy()["estimate"] - table["estimate"])
        <= 100 * fitted.case.tolerance * table["std_error"].fillna(0)
    )


def test_a_parameter_can_be_fixed_and_a_likelihood_profiled(fitted):
    fit, label = fitted.fit, fitted.case.label
    if fit.loglik is None:
        value = fit.tidy().loc[label, "ci_high"]
    else:
        value = jm.profile(fitted.problem, fit, fitted.model.data, label, points=0).ci_high
    held = fitted.refit(fixed=fitted.case.options.get("fixed", {}) | {label: value})
    assert held.converged and held.tidy().loc[label, "estimate"] == value and np.isnan(held.tidy().loc[label, "z"])
    if fit.loglik is not None:
        assert jm.lr_test(held, fit).p_value == pytest.approx(0.05, abs=max(1e-4, fitted.case.tolerance))


def test_a_missing_value_is_named(fitted):
    (which, column), tables = fitted.case.column, fitted.case.tables()
    tables[which] = tables[which].assign(**{column: tables[which][column].mask(np.arange(len(tables[which])) == 1)})
    with pytest.raises(jm.InputError, match=column):
        fitted.case.build(*tables).fit(**fitted.case.options, **fitted.case.fit_options)


def test_a_saved_fit_can_be_bootstrapped(fitted, tmp_path):
    fitted.fit.save(tmp_path / "fit.jmfit")
    loaded = jm.load(tmp_path / "fit.jmfit")
    assert str(loaded.summary()) == str(fitted.fit.summary())
    first = fitted.model.bootstrap(fitted.fit, replicates=3, seed=1)
    again = fitted.model.bootstrap(loaded, replicates=3, seed=1, **fitted.case.options | fitted.case.fit_options)
    assert_allclose(again.draws, first.draws, rtol=1e-6, atol=1e-9)
    assert first.draws[fitted.case.label].nunique() == len(first.draws) >= 2


@pytest.mark.parametrize("method", ["ols", pytest.param("ml", marks=pytest.mark.slow)])
def test_a_loaded_marriage_fit_is_bootstrapped_by_its_clusters(method, tmp_path):
    model = CASES["marriage"].build(*TABLES("marriage"))
    (fit := model.fit(method, cluster="state")).save(tmp_path / "fit")
    first = model.bootstrap(fit, replicates=3)
    assert_allclose(model.bootstrap(jm.load(tmp_path / "fit"), replicates=3, method=method).draws, first.draws)
    assert not np.allclose(model.bootstrap(model.fit(method), replicates=3).draws, first.draws)


def test_a_regression_does_not_make_the_arrays_of_the_likelihood():
    model = CASES["marriage"].build(*TABLES("marriage"))
    assert model.fit("ols").converged and "value" not in vars(model._data)
    assert "method" in inspect.signature(model.fit).parameters and "self" not in inspect.signature(model.fit).parameters


def test_the_bootstrap_of_a_model_draws_its_clusters_and_keeps_its_weights():
    table = counts()[0].assign(group=np.arange(200) // 8, weight=1 + np.arange(200) % 3)
    model, options = Poisson(table), {"cluster": table["group"].to_numpy(), "weight_kind": "sampling"}
    fit = model.fit(weights=table["weight"].to_numpy(), **options)
    by_hand = jm.bootstrap(
        lambda w: model.fit(weights=w * table["weight"].to_numpy(), **options), table["group"], replicates=5
    )
    assert_allclose(model.bootstrap(fit, replicates=5).draws, by_hand.draws, atol=1e-7)
    with pytest.raises(jm.InputError, match="does not give that fit's estimates"):
        Poisson(table.assign(x=-table["x"])).bootstrap(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"beta[z]": 0}}, "Did you mean"),
        ({"fixed": {"beta": 0}}, "nothing to estimate"),
        ({"start": {"beta": [1, 2, 3]}}, "one for each of its 2 entries"),
        ({"fixed": [0]}, "must be a dict"),
    ],
)
def test_bad_starting_and_fixed_values(options, message):
    with pytest.raises(jm.InputError, match=message):
        Poisson(*counts()).fit(**options)
