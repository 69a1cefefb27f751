"""Supply, nests, micro moments, other tastes and instruments, against PyBLP run in the test."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

from jaxmatch.models import demand
from tests.models.demand.published_problems import CAR_COSTS, CAR_START, CARS, automobiles, minivans, tables

pyblp.options.verbose = False
F, STAY = pyblp.Formulation, {"optimization": pyblp.Optimization("return"), "check_optimality": "gradient"}
LINEAR, NONLINEAR, DEMOGRAPHICS = demand.SIMULATED_FORMULAS.values()
SIGMA, PI, COSTS = np.diag([0, 0.5, 0.5]), [[0.2], [0], [0]], "1 + size + rating + shifter"
PETRIN = {  # estimates and errors from PyBLP 1.2
    "beta[mi]": (-2.0963649, 0.48427559),
    "sigma[fwd, fwd]": (1.6193952, 0.36812972),
    "pi[I(-prices), I(mid / income)]": (12.059813, 1.0055674),
    "pi[mi, I(log(fs) * fv)]": (0.42307699, 0.051940602),
    "gamma[log(wt)]": (1.4121711, 0.079847998),
}


def markets(seed=2):
    """Markets of 7 or 8 products, whose rows are shuffled."""
    products, agents, _ = demand.simulate(seed, markets=50, products=8, firms=3, draws=15)
    products = products[(products["product_ids"] < 7) | (products["market_ids"] % 2 == 0)]
    products = products.sample(frac=1, random_state=0).reset_index(drop=True)
    shifters = {f"supply_instruments{k}": products[f"demand_instruments{k + 3}"] for k in range(4)}
    shifters["shifter"] = products["demand_instruments0"]
    return products.assign(**shifters), agents.drop(columns="nodes2")  # which the zero in SIGMA leaves unused


def at(fit, problem, **options):
    """PyBLP at a fit's estimates and under its weights. It solves for the linear coefficients itself."""
    values = {name: np.array(x) for name, x in fit.params.items() if name in ("sigma", "pi", "rho")}
    if "gamma" in fit.params and "beta[prices]" in fit.labels:
        values["beta"] = np.where(np.array(fit.labels[:4]) == "beta[prices]", fit.params["beta"], np.nan)
    return problem.solve(**values, W=fit.weight_matrix.to_numpy(), method="1s", **STAY, **options)


def assert_same(fit, peer):
    assert fit.converged
    assert_allclose(fit.objective, peer.objective.item(), rtol=1e-6)
    for name, found in fit.params.items():
        assert_allclose(found, getattr(peer, name).reshape(found.shape), rtol=1e-4)
        errors = np.nan_to_num(getattr(peer, f"{name}_se")).reshape(found.shape)
        assert_allclose(fit.std_errors[name], errors, rtol=1e-4)
    step = peer.parameter_sensitivity @ peer.moments  # its next Gauss-Newton step
    assert np.abs(step[:, 0] / np.sqrt(peer.parameter_covariances.diagonal() / peer.problem.N)).max() < 2e-4


def assert_same_pricing(model, fit, peer, merged):
    costs, market = peer.compute_costs(), model.markets[1]
    assert_allclose(model.costs(fit), costs[:, 0], rtol=1e-6)
    assert_allclose(model.elasticities(fit), np.nan_to_num(peer.compute_elasticities()), rtol=1e-6)
    assert_allclose(model.pass_through(fit, market), peer.compute_passthrough(market_id=market), rtol=1e-5, atol=1e-9)
    prices = peer.compute_prices(firm_ids=merged, costs=costs)
    assert_allclose(model.merger_prices(fit, merged), prices[:, 0], rtol=1e-6)
    surplus = peer.compute_consumer_surpluses(prices)[:, 0]
    assert_allclose(model.consumer_surplus(fit, prices[:, 0]), surplus, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("is_partial", [False, True])
def test_supply_with_linear_costs_or_with_log_costs_and_partial_ownership(is_partial):
    products, agents = markets()
    if is_partial:
        matrix = pyblp.build_ownership(products, lambda f, g: 1 if f == g else 0.3 * (f == 0))
        products = products.join(pd.DataFrame(matrix).add_prefix("ownership"))
    model = demand.RandomCoefficients(
        products, agents, LINEAR, NONLINEAR, DEMOGRAPHICS, supply=COSTS, log_costs=is_partial
    )
    fit = model.fit(SIGMA, PI, beta={"prices": -3.0})
    formulas, kind = (F(LINEAR), F(NONLINEAR), F(COSTS)), "log" if is_partial else "linear"
    peer = at(fit, pyblp.Problem(formulas, products, F(DEMOGRAPHICS), agents, costs_type=kind))
    assert_same(fit, peer)
    assert_same_pricing(model, fit, peer, products["firm_ids"].replace(1, 0))
    if not is_partial:
        assert_same_optimal_instruments(model, fit, peer, agents, supply=COSTS)


def assert_same_optimal_instruments(model, fit, peer, agents, **options):
    """The two sets span the same space, so two-stage least squares has the same objective and estimates."""
    table, problem = model.optimal_instruments(fit), peer.compute_optimal_instruments().to_problem()
    again = demand.RandomCoefficients(table, agents, LINEAR, NONLINEAR, DEMOGRAPHICS, **options)
    ours = np.asarray(again.data.instruments)
    theirs = np.hstack([problem.products.ZD, problem.products.ZS])
    assert ours.shape == theirs.shape
    residuals = theirs - ours @ np.linalg.lstsq(ours, theirs, rcond=None)[0]
    assert np.all(np.linalg.norm(residuals, axis=0) < 1e-6 * np.linalg.norm(theirs, axis=0))
    assert again.fit(fit).converged


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.3, [0.2, 0.3]])
def test_nests_with_random_coefficients(rho):
    products, agents = markets()
    products["nesting_ids"] = 1 * (products["size"] > 0)
    model = demand.RandomCoefficients(products, agents, LINEAR, NONLINEAR, DEMOGRAPHICS)
    fit = model.fit(SIGMA, PI, rho=rho)
    problem = pyblp.Problem((F(LINEAR), F(NONLINEAR)), products, F(DEMOGRAPHICS), agents)
    assert_same(fit, peer := at(fit, problem))
    assert_same_pricing(model, fit, peer, products["firm_ids"].replace(1, 0))
    if np.ndim(rho) == 0:
        assert_same_optimal_instruments(model, fit, peer, agents)


def test_the_nested_logit_of_the_cereals_has_the_tutorials_figures():
    (products,) = tables("nevo", ["products"])
    products["nesting_ids"] = products["mushy"]
    products["demand_instruments20"] = products.groupby(["market_ids", "mushy"])["shares"].transform("size")
    fit = demand.RandomCoefficients(products, linear="0 + prices").fit(rho=0.7)
    assert_same(fit, pyblp.Problem(F("0 + prices"), products).solve(rho=0.7, optimization=pyblp.Optimization("bfgs")))
    assert list(fit.first_stage.index) == ["prices", "log share within nest"]


@pytest.mark.slow
def test_lognormal_tastes_and_availability():
    products, agents = markets()
    available = np.random.default_rng(0).uniform(size=(len(agents), 8)) < 0.8
    agents = agents.drop(columns="nodes1").join(pd.DataFrame(1.0 * available).add_prefix("availability"))
    formulas = "1 + size + rating", "0 + I(-prices) + size", "1 + income"
    model = demand.RandomCoefficients(products, agents, *formulas, lognormal="I(-prices)")
    fit = model.fit([0, 0.5], [[1.0, -0.1], [0, 0]])
    problem = pyblp.Problem(tuple(map(F, formulas[:2])), products, F(formulas[2]), agents, rc_types=["log", "linear"])
    peer = problem.solve(
        np.diag(fit.params["sigma"]), fit.params["pi"], W=fit.weight_matrix.to_numpy(), method="1s", **STAY
    )
    assert_allclose([fit.objective, *fit.params["beta"]], [peer.objective.item(), *peer.beta[:, 0]], rtol=1e-6)
    assert_allclose(fit.std_errors["pi"], np.nan_to_num(peer.pi_se), rtol=1e-5)
    assert_allclose(model.elasticities(fit), np.nan_to_num(peer.compute_elasticities()), rtol=1e-6)


@pytest.mark.parametrize(("ours", "theirs"), [("hermite", "product"), ("sparse", "grid")])
def test_rules_of_quadrature(ours, theirs):
    products, formula = markets()[0], "0 + size + rating"
    model = demand.RandomCoefficients(products, None, LINEAR, formula, integration=ours, order=4)
    problem = pyblp.Problem((F(LINEAR), F(formula)), products, integration=pyblp.Integration(theirs, 4))
    sigma = np.array([[0.5, 0], [0.2, 0.4]])
    found = model.mean_utilities({"beta": np.zeros(4), "sigma": sigma})
    assert_allclose(found, problem.solve(sigma, method="1s", **STAY).delta[:, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_nested", [False, True])
def test_micro_moments_of_demographics_and_second_choices(is_nested):
    products, agents = markets()
    products = products.assign(nesting_ids=products["product_ids"] % 2) if is_nested else products
    model = demand.RandomCoefficients(products, agents, LINEAR, NONLINEAR, DEMOGRAPHICS)
    first = {"income": (0.12, demand.demographic_mean("income"))}
    second = {"both": (0.45, lambda mean: mean(first="size", second="size"))}
    chosen = list(range(0, 50, 2))
    micro = [demand.MicroMoments(900, first), demand.MicroMoments(400, second, among={"first": "1"}, markets=chosen)]
    fit = model.fit(SIGMA, PI, micro=micro, **{"rho": 0.1} if is_nested else {})

    everyone = pyblp.MicroDataset("a", 900, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    buyers = pyblp.MicroDataset("b", 400, lambda t, p, a: np.ones((a.size, p.size, 1 + p.size)), market_ids=chosen)
    parts = [
        pyblp.MicroPart("top", everyone, lambda t, p, a: np.outer(a.demographics, np.r_[0, np.ones(p.size)])),
        pyblp.MicroPart("bottom", everyone, lambda t, p, a: np.outer(np.ones(a.size), np.r_[0, np.ones(p.size)])),
    ]
    both = pyblp.MicroPart(
        "both", buyers, lambda t, p, a: np.tile(np.outer(p.X2[:, 1], np.r_[0, p.X2[:, 1]]), (a.size, 1, 1))
    )
    moments = [
        pyblp.MicroMoment("income", 0.12, parts, lambda x: x[0] / x[1], lambda x: [1 / x[1], -x[0] / x[1] ** 2]),
        pyblp.MicroMoment("both", 0.45, both),
    ]
    problem = pyblp.Problem((F(LINEAR), F(NONLINEAR)), products, F(DEMOGRAPHICS), agents)
    assert_same(fit, peer := at(fit, problem, micro_moments=moments, initial_update=False))
    assert_allclose(model.micro_values(fit, micro), peer.micro_values[:, 0], rtol=1e-8)


def test_the_builders_of_instruments():
    (products,), formula = tables("blp", ["products"]), "0 + hpwt + air + mpd"
    assert_allclose(
        demand.blp_instruments(products, "1 + hpwt"), pyblp.build_blp_instruments(F("1 + hpwt"), products), atol=1e-10
    )
    for version in ("local", "quadratic"):
        theirs = pyblp.build_differentiation_instruments(F(formula), products, version)
        assert_allclose(demand.differentiation_instruments(products, formula, version), theirs)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:Integration weights")
def test_the_automobiles_with_their_supply_side():
    products, agents = tables("blp")
    _, fit = automobiles(products, agents)
    problem = pyblp.Problem((F(CARS[0]), F(CARS[1]), F(CAR_COSTS)), products, F(CARS[2]), agents, costs_type="log")
    options = {"W_type": "clustered", "se_type": "clustered", "costs_bounds": (0.001, None), "initial_update": True}
    search = {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4}), "check_optimality": "gradient"}
    assert_same(fit, problem.solve(*CAR_START, **options, **search))


@pytest.mark.slow
@pytest.mark.optimised
def test_petrins_minivans_have_the_figures_that_pyblp_finds_in_ten_minutes():
    _, fit = minivans(*tables("petrin", ("products", "agents", "values")))
    table = fit.tidy()[["estimate", "std_error"]]
    assert_allclose(fit.objective, 182.719527, rtol=1e-6)
    assert_allclose(table.loc[list(PETRIN)], list(PETRIN.values()), rtol=1e-4)
