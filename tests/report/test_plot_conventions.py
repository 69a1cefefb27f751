"""Every plot takes axes and labels in the same way, and shows when its fit did not converge."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import jaxmatch as jm
import jaxmatch.models
from jaxmatch.models import choice, demand, duration, dynamic, family, marriage, placement, ranking, sorting
from tests.report.saved_models import city_outcomes, fit_of, model_of, placement_scenarios

pytestmark = pytest.mark.usefixtures("close_figures")

CURVE = pd.DataFrame({"value": [0.0, 1.0, 2.0], "statistic": [4.0, 0.0, 4.0]})
PROFILE = jm.Profile("beta[sex[T.M]]", 1.0, 0.1, 1.9, 0.95, CURVE)


class Case(NamedTuple):
    saved: str | None
    arguments: Callable  # from the model and the fit
    panels: int
    name: Callable | None  # from the model, one of the names that the plot draws
    is_slow: bool = True


def both(model, fit):
    return model, fit


def first_product(model):
    table = model._spec.products
    return table.get("product_ids", table.index.to_series()).iloc[0]


CASES = {
    jm.plot_coefficients: Case("dynamic", lambda _, fit: [fit], 1, lambda _: "RC", False),
    jm.Profile.plot: Case(None, lambda *_: [PROFILE], 1, lambda _: PROFILE.parameter, False),
    choice.plot_response: Case("choice", lambda m, fit: (m, fit, "price", "car"), 1, lambda _: "bus"),
    choice.plot_tastes: Case("choice", both, 2, lambda _: "time"),
    demand.plot_elasticities: Case("demand", lambda m, fit: (m, fit, m.markets[0]), 2, first_product),
    demand.plot_merger: Case("demand", lambda m, fit: (m, fit, np.zeros(75), m.markets[0]), 1, first_product),
    duration.plot_incidence: Case("duration", both, 3, lambda m: m.causes[0]),
    dynamic.plot_fit: Case("dynamic", both, 1, lambda _: 1),
    dynamic.plot_demand: Case("dynamic", lambda m, fit: (m, fit, "RC"), 1, lambda _: "RC"),
    family.plot_investment: Case("family-likelihood", lambda m, fit: [m.primitives(fit)], 6, None),
    family.plot_investment_by_marriage: Case("family-likelihood", lambda m, fit: [m.primitives(fit)], 6, None),
    family.plot_policy_grid: Case(
        "family-likelihood", lambda m, fit: [m.policy_grid(fit, [0.0, 0.3], [0.2])], 5, lambda _: "divorced"
    ),
    marriage.plot_affinity: Case("affinity", both, 1, lambda m: m.men_traits[0]),
    marriage.plot_fit: Case("marriage-ml", both, 6, lambda m: m.men_types[0]),
    marriage.plot_counterfactual: Case(
        "marriage-ml", lambda m, fit: (m, fit, marriage.Scenario(scale_men=1.1)), 2, lambda _: "marriage"
    ),
    placement.plot_partial_effects: Case("placement", lambda m, fit: [m.partial_effects(fit)], 6, lambda _: "age"),
    placement.plot_counterfactuals: Case(
        "placement", lambda m, fit: (placement_scenarios(m, fit), ["exit", "disruption"]), 2, lambda _: "exit"
    ),
    ranking.plot_segregation: Case("ranking-logit", lambda m, fit: [city_outcomes(m, fit)], 1, lambda _: "base"),
    sorting.plot_willingness_to_pay: Case("sorting", both, 1, lambda m: m.grades[0]),
}


def each(plots):
    return [
        pytest.param(x, id=f"{CASES[x].saved}-{x.__name__}", marks=[pytest.mark.slow] * CASES[x].is_slow) for x in plots
    ]


def texts(artist):
    return [text.get_text() for text in artist.findobj(Text)]


def test_every_plot_has_a_case_and_the_shared_keywords():
    models = [f"jaxmatch.models.{module.name}" for module in pkgutil.iter_modules(jaxmatch.models.__path__)]
    public = [getattr(x, name) for x in map(importlib.import_module, ["jaxmatch", *models]) for name in x.__all__]
    public += [member for item in public if inspect.isclass(item) for member in vars(item).values()]
    assert {x for x in public if inspect.isfunction(x) and x.__name__.startswith("plot")} == set(CASES)
    for plot, case in CASES.items():
        options = inspect.signature(plot).parameters
        assert ("rename" in options) == (case.name is not None), plot
        for name in ["ax", "title", "xlabel", "ylabel", *["rename"] * ("rename" in options)]:
            assert (options[name].kind, options[name].default) == (inspect.Parameter.KEYWORD_ONLY, None), (plot, name)
            assert f"{name}:" in plot.__doc__, (plot, name)


@pytest.mark.parametrize("plot", each(CASES))
def test_a_plot_draws_on_the_given_axes_with_the_given_labels(plot):
    case = CASES[plot]
    model = case.saved and model_of(case.saved)
    arguments = case.arguments(model, case.saved and fit_of(case.saved, True))
    figure, (other, *panels) = plt.subplots(1, 1 + case.panels)
    titles, rename = [f"panel {k}" for k in range(case.panels)], case.name and {case.name(model): "Renamed"}
    options = {"title": titles, "xlabel": "across", "ylabel": titles} | ({"rename": rename} if rename else {})
    assert plot(*arguments, ax=panels if case.panels > 1 else panels[0], **options) is figure
    figure.canvas.draw()
    assert plt.get_fignums() == [figure.number] and not other.has_data() and not figure.texts
    assert [(x.has_data(), x.get_title(), x.get_xlabel(), x.get_ylabel()) for x in panels] == [
        (True, title, "across", title) for title in titles
    ]
    assert "NOT CONVERGED" not in texts(figure)
    if rename:
        assert any("Renamed" in text for text in texts(plot(*arguments, rename=rename)))


@pytest.mark.parametrize("plot", each(x for x in CASES if CASES[x].saved))  # a profile refuses such a fit
def test_every_panel_shows_that_the_fit_did_not_converge(plot):
    case = CASES[plot]
    with pytest.warns(jm.ConvergenceWarning) as caught:
        figure = plot(*case.arguments(model_of(case.saved), fit_of(case.saved, False)), title="Mine")
    assert sum(plot.__name__ in str(warning.message) for warning in caught) == 1
    assert texts(figure).count("NOT CONVERGED") == case.panels and texts(figure).count("Mine") == 1


def test_bad_axes_and_labels_are_explained_before_a_figure_is_made():
    fit, (figure, pair) = fit_of("dynamic", True), plt.subplots(1, 2)
    for options, message in [
        ({"ax": pair}, "has 1 panel, but ax has 2"),
        ({"ax": figure}, "must be matplotlib axes"),
        ({"title": ["a", "b"]}, "a list of 1"),
        ({"rename": {"rc": "Cost"}}, "Did you mean 'RC'"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            jm.plot_coefficients(fit, **options)
    assert plt.get_fignums() == [figure.number]


def test_axes_in_a_subfigure_give_the_whole_figure():
    figure = plt.figure()
    assert PROFILE.plot(ax=figure.subfigures(1, 2)[0].subplots()) is figure


def test_only_latex_is_read_as_mathematics():
    figure = PROFILE.plot(title="$5 or $6", xlabel=jm.Latex(r"$\beta$"), ylabel=jm.Latex(r"\textbf{Bold} $\unknown$"))
    figure.canvas.draw()
    (axes,) = figure.axes
    assert (axes.get_title(), axes.get_xlabel(), axes.get_ylabel()) == (r"\$5 or \$6", r"$\beta$", "Bold unknown")


def test_a_profile_has_a_readable_name():
    assert PROFILE.plot().axes[0].get_xlabel() == "beta: sex = M"
    assert PROFILE.plot(exact_labels=True).axes[0].get_xlabel() == PROFILE.parameter
