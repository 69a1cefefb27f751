"""Whatever is computed from a fit that did not converge warns and is marked."""

import inspect
import pickle
from dataclasses import replace

import cloudpickle
import jax
import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.cli.run import Run
from jaxmatch.models import demand, duration, dynamic, family, marriage, placement, ranking, sorting
from jaxmatch.report.convergence import is_unconverged, marked, marks_unconverged
from tests.release.model_fits import CASES
from tests.report.saved_models import city_outcomes, fit_of, model_of, placement_scenarios

WRAPPER = marks_unconverged(print).__code__
QUICK = {
    "demand": lambda model, fit: model.mean_utilities(fit),
    "duration": lambda model, fit: model.survival(fit, [30.0]),
    "dynamic": lambda model, fit: model.solve(fit),
    "family-likelihood": lambda model, fit: model.primitives(fit),
    "marriage-ml": lambda model, fit: model.predict(fit),
    "placement": lambda model, fit: model.covariances(fit),
    "ranking-logit": lambda model, fit: model.posterior(fit),
    "sorting": lambda model, fit: model.money(fit),
}
TABLES = [
    ("duration", lambda model, fit: model.predict(fit, [30.0])),
    ("dynamic", lambda model, fit: model.predict(fit=fit)),
    ("marriage-ml", lambda model, fit: model.effects(fit, marriage.Scenario(scale_men=1.1))),
    ("placement", placement_scenarios),
    ("ranking-logit", lambda model, fit: city_outcomes(model, fit).change),
    ("sorting", lambda model, fit: model.present_value(fit)),
]


@pytest.mark.parametrize("name", QUICK)
def test_each_model_warns_once_at_the_users_line(name):
    assert {CASES[x].source for x in QUICK} == {case.source for case in CASES.values()}
    usual = QUICK[name](model_of(name), fit_of(name, True))
    with pytest.warns(jm.ConvergenceWarning, match="rests on a fit that did not converge") as caught:
        found = QUICK[name](model_of(name), fit_of(name, False))
    assert [warning.filename for warning in caught] == [__file__] and not is_unconverged(usual)
    np.testing.assert_equal(*([np.asarray(leaf) for leaf in jax.tree.leaves(x)] for x in (found, usual)))
    assert not isinstance(found, pd.DataFrame) or found.attrs["converged"] is False


@pytest.mark.slow
@pytest.mark.parametrize(("name", "compute"), TABLES, ids=[name for name, _ in TABLES])
def test_tables_keep_the_mark(name, compute):
    with pytest.warns(jm.ConvergenceWarning):
        table = compute(model_of(name), fit_of(name, False))
    assert pickle.loads(pickle.dumps(table.iloc[:1].round(2))).attrs["converged"] is False


def own_members(cls):
    """The public names that a class has from its model's package, through any base class."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("jaxmatch.models")]
    return {name for base in bases for name in vars(base) if name[0] != "_" and hasattr(cls, name)}


@pytest.mark.parametrize("package", [demand, duration, dynamic, family, marriage, placement, ranking, sorting])
def test_every_public_function_that_takes_a_fit_is_wrapped(package):
    public = {name: getattr(package, name) for name in package.__all__}
    for cls in filter(inspect.isclass, list(public.values())):
        public |= {f"{cls.__name__}.{x}": getattr(cls, x) for x in own_members(cls)}
    takers = {
        name: function
        for name, function in public.items()
        if inspect.isfunction(function) and {"fit", "fits", "params"} & set(inspect.signature(function).parameters)
    }
    bare = {name.rpartition(".")[2] for name, function in takers.items() if function.__code__ is not WRAPPER}
    assert takers and bare <= {"loglik", "moments", "resampling", "refit_options"}


@pytest.fixture(scope="module")
def own():
    class Mean(jm.Model):
        data: np.ndarray

        @staticmethod
        def loglik(params, y):
            return -((y - params["mu"]) ** 2) / 2

        def problem(self):
            return jm.Likelihood(self.loglik, {"mu": 9.0})

        def residuals(self, fit):
            return pd.Series(self.data - float(fit.params["mu"]))

        def report(self, fit):
            return {"residuals": self.residuals(fit), "twice": fit.derive(lambda p: 2 * p["mu"])}

        def refit(self, earlier):
            return self.fit(earlier)

        def first_guess(self, start):
            return start.params

    model = Mean(np.arange(4.0))
    with pytest.warns(jm.ConvergenceWarning):
        return model, model.fit(max_steps=0)


def test_a_users_model_marks_its_results_and_warns_once(own):
    model, failed = own
    with pytest.warns(jm.ConvergenceWarning, match="result of report") as caught:
        report = model.report(failed)
    assert len(caught) == 1 and report["residuals"].attrs == {"converged": False} and not report["twice"].converged
    with pytest.warns(jm.ConvergenceWarning):
        assert pickle.loads(cloudpickle.dumps(model)).residuals(failed).attrs == {"converged": False}


def test_a_starting_value_gives_no_warning(own):
    model, failed = own
    assert model.fit(failed).converged and model.refit(failed).converged and model.first_guess(failed)["mu"] == 9
    assert not model.residuals(model.fit(start=failed)).attrs


def test_an_error_leaves_no_mark_on_later_plots(own, close_figures):
    with pytest.raises(jm.InputError):
        jm.plot_coefficients(own[1], keep="absent")
    assert not jm.plot_coefficients(replace(own[1], converged=True)).axes[0].texts


@pytest.mark.slow
@pytest.mark.parametrize("name", ["duration", "marriage-ml", "ranking-logit"])
def test_a_model_starts_from_a_failed_fit_in_silence(name):
    method = ["ml"] * (name == "marriage-ml")
    assert model_of(name).fit(*method, start=fit_of(name, False)).converged


def test_marking_changes_a_copy_and_shows_in_print():
    table = pd.DataFrame({"estimate": [1.0]})
    weights = family.ImpliedWeights(table, table, True, True)
    outcomes = ranking.Outcomes(table, table, table, table)
    for result in (weights, outcomes):
        assert repr(marked(result)).startswith("NOT CONVERGED") and "CONVERGED" not in repr(result)
    assert marked(outcomes).curves.attrs == {"converged": False} and not table.attrs


def test_what_a_command_writes_is_marked(own, tmp_path, capsys):
    run = Run(tmp_path)
    assert not run.report(own[1], shown=False)
    run.table("derived", marked(pd.DataFrame({"a": [1.0]})), "Derived")
    assert capsys.readouterr().out.count("NOT CONVERGED") == 2 and (tmp_path / "estimates.png").exists()
    assert all("NOT CONVERGED" in (tmp_path / name).read_text() for name in ("summary.txt", "estimates.tex"))
    assert not any(pd.read_csv(tmp_path / f"{name}.csv")["converged"].any() for name in ("estimates", "derived"))
