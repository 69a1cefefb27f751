"""What a GPU asks of every model, as far as a CPU can show it."""

import re
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch.models import choice, demand, duration, dynamic, family, marriage, placement, ranking, sorting
from jaxmatch.models.marriage.kernels.likelihood import individual_loglik
from jaxmatch.numerics import platform
from jaxmatch.parallel import resources


class Case(NamedTuple):
    fit: Any
    function: Any
    params: Any
    data: Any


def simulated(package, **options):
    with jax.enable_x64(True):  # the same data, whatever floats the fit has
        return package.simulate(0, **options)


def of_marriage():
    model = marriage.Marriage(simulated(marriage, states=10)[0], "relationship * C(year)")
    params = {"gains": np.full(6, -3.0), "alpha": np.full(2, 0.6), "beta": np.full(2, 0.7)}
    return Case(lambda **x: model.fit("ml", sample_size=50_000, **x), model.loglik, params, model.data)


def of_marriage_moments():
    model = marriage.Marriage(simulated(marriage, states=20)[0], "relationship * C(year)", "choo_siow")
    params = {"gains": np.full(6, -3.0)}
    return Case(lambda **x: model.fit("moments", sample_size=50_000, **x), individual_loglik, params, model.data)


def of_demand():
    *tables, truth = simulated(demand, markets=40, products=10)
    model = demand.RandomCoefficients(*tables, **demand.SIMULATED_FORMULAS)
    return Case(lambda **x: model.fit([0, 0.5, 0.5], [[0.2], [0], [0]], **x), model.moments, truth, model.data)


def of_choice():
    table, truth = simulated(choice, people=100)
    model = choice.Logit(table, choice.SIMULATED_FORMULA, draws=32, **choice.SIMULATED_OPTIONS["mixed"])
    return Case(model.fit, model.loglik, truth, model.data)


def engines(params):
    return -jnp.column_stack([0.001 * params["theta"] * jnp.arange(90), jnp.full(90, params["RC"])])


def of_dynamic():
    keep = sum(share * np.eye(90)[np.minimum(np.arange(90) + k, 89)] for k, share in enumerate([0.35, 0.64, 0.01]))
    transition, start = np.stack([keep, np.tile(keep[0], (90, 1))]), {"RC": 8.0, "theta": 3.0}
    model = dynamic.DynamicChoice(simulated(dynamic, discount=0.95)[0], engines, transition, 0.95)
    return Case(lambda **x: model.fit(start, **x), model.loglik, start, model.data)


def of_duration():
    table, truth = simulated(duration, rows=600)
    model = duration.CompetingRisks(table, "age + distance + agency", frailty=True, nodes=7)
    fixed = {name: truth[name] for name in ("gamma", "frailty_root")}
    return Case(lambda **x: model.fit(fixed=fixed, **x), model.loglik, truth, model.data)


def of_placement():
    *tables, truth = simulated(placement, regions=5, days=30, homes_per_day=0.7, spare_children=0.6)
    model = placement.Placement(*tables, "age + distance", draws=4, nodes=4)
    held = ("gamma", "phi", "phi_bar", "frailty_root", "child_taste_root", "home_taste_root", "mu[exit]")
    options = {
        "fixed": {name: truth.get(name, 1.0) for name in held},
        "check_draws": False,
        "optimizer": "trust_region",
    }
    params = truth | {"beta": truth["beta"][:3]}
    return Case(lambda **x: model.fit(**options, **x), model.loglik, params, model.data)


def of_ranking():
    from benchmarks.ranking_recovery import SMALL, TRUTH, small_market

    model = ranking.RankedChoice(small_market(0), "x", price="fee", **SMALL)
    return Case(lambda **x: model.fit(method="ccp", **x), model.loglik, TRUTH, model.data)


def of_family(method="likelihood"):
    *tables, truth = simulated(family, families=60)
    model = family.Families(*tables, **family.SIMULATED_FORMULAS, quality_levels=5, marriage_levels=3)
    fixed = {name: value for name, value in truth.items() if name not in ("quality", "productivity")}
    function, data = (model.loglik, model.data) if method == "likelihood" else (model.moments, model.moment_data)
    return Case(lambda **x: model.fit(method=method, fixed=fixed, **x), function, truth, data)


def of_family_moments():
    return of_family("moments")


def of_sorting():
    model, roles = sorting.Sorting(*simulated(sorting, neighborhoods=120, households=2e7)[:4]), ([2], [0, 4, 31, 33])
    return Case(lambda **x: model.fit(*roles, **x), model.moments, None, lambda: model.moment_data(*roles))


MODELS = [of_marriage, of_demand, of_dynamic, of_duration, of_placement, of_ranking, of_family, of_sorting]
MODELS += [of_choice, of_marriage_moments, pytest.param(of_family_moments, marks=pytest.mark.study)]
FITS = {}  # in 64 bits, kept from one test for the next
pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("build", MODELS),
    pytest.mark.filterwarnings("ignore:.*(effective draws|Raise nodes)"),
]


class Accelerator:
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 16e9}


def test_the_objective_and_its_derivatives_lower_for_cuda_without_callbacks(build, monkeypatch, request):
    fit, function, params, data = build()
    params = jax.tree.map(lambda x: np.asarray(x, float), fit().params if params is None else params)

    data = data() if callable(data) else data
    for module in (platform, resources):  # so that kernels take the branches for a GPU
        monkeypatch.setattr(module, "default_device", Accelerator)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)

    def objective(params, data):
        rows = jax.tree.leaves(function(params, data))[0]
        return rows.sum() if rows.ndim == 1 else jnp.sum(rows.sum(axis=0) ** 2)

    def everything(params, direction, data):  # the objective, its gradient, and a Hessian-vector product
        return jax.jvp(lambda x: jax.value_and_grad(objective)(x, data), (params,), (direction,))

    lowered = jax.export.export(jax.jit(everything), platforms=["cuda"])(params, params, data)
    text = lowered.mlir_module()
    assert lowered.platforms == ("cuda",) and len(lowered.out_avals) == 2 + 2 * len(jax.tree.leaves(params))
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if re.search("callback|lapack|cpu", name)]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)


def test_steps_move_no_rows_and_a_second_fit_compiles_nothing(build, compilations, moved):
    first = FITS[build] = build().fit(device="cpu")
    again = build().fit
    moved.clear()
    compilations.clear()
    second = again(device="cpu")
    assert not compilations and first.converged and second.tidy().equals(first.tidy())
    size = int(np.sum(~first._fixed)) + (0 if first.moments is None else len(first.moments))
    assert max(moved) <= (size + 3) ** 2 if moved else first.diagnostics.steps == 0


def test_in_32_bits_results_are_finite_or_flagged(build):
    exact = (FITS.get(build) or build().fit()).tidy()
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = build().fit()
        found = fit.tidy()
    assert any("32-bit" in str(warning.message) for warning in caught)
    assert all(issubclass(warning.category, jm.JaxmatchWarning) for warning in caught), [str(x.message) for x in caught]
    print(build.__name__, fit.diagnostics, ((found - exact).iloc[:, :2].T / exact["std_error"]).abs().max(axis=1))
    if fit.converged:
        estimated = exact["std_error"].notna()
        assert np.isfinite(found["estimate"]).all()
        assert ((found - exact)["estimate"].abs() < 0.04 * exact["std_error"])[estimated].all()
        np.testing.assert_allclose(found["std_error"][estimated], exact["std_error"][estimated], rtol=0.1)
    else:
        assert any(warning.category is jm.ConvergenceWarning for warning in caught)
