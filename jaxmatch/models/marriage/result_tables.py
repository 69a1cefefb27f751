"""What a marriage fit implies, as tables with standard errors."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import ConvergenceWarning, InputError, check_choice, listing, suggestion, warn
from jaxmatch.frames.identifiers import find_labels
from jaxmatch.inference import Fit, Linearization, fitted_order, linearize, params_of
from jaxmatch.models.marriage import restrictions
from jaxmatch.models.marriage.counterfactuals import Scenario, ScenarioArrays, scenario_arrays, solve_scenario
from jaxmatch.models.marriage.data import KEYS
from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium
from jaxmatch.models.marriage.kernels.likelihood import MarriageData, matching_function
from jaxmatch.models.marriage.kernels.matching_functions import Params, Scales
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.models.marriage.tastes import fault_in
from jaxmatch.numerics.guarded import safe_log

_OTHER_MODEL = "This fit has other parameters or exponents than this model. Use the model that made it."


def is_marriage_fit(params: Any) -> bool:
    """Return whether this is a result of `Marriage.fit`, and not a dict or a fit that a user made with `jm.mle`."""
    return isinstance(params, Fit) and "exponents" in params.specification


def check_exponents(exponents: str, fit: Fit) -> None:
    """Refuse a fit of another matching function, which may have the same labels."""
    if fit.specification.get("exponents") != exponents:
        raise InputError(_OTHER_MODEL)


def check_specification(spec: Specification, fit: Fit, solves: bool = True) -> None:
    """Refuse anything but a fit of this model. If `solves`, also refuse estimates that have no equilibrium."""
    if not isinstance(fit, Fit):
        raise InputError("Pass the fit itself, not fit.params: standard errors need its covariance.")
    labels = spec.labels(spec.varying if fit.absorbed else slice(None))
    check_exponents(spec.exponents, fit)
    if list(fit.labels) != labels:
        raise InputError(_OTHER_MODEL)
    if solves and (fault := fault_in(spec.tastes, params_of(fit))):
        raise InputError(f'{fault}, so there is no equilibrium. Use fewer parameters for tastes, or method="ml".')
    first = len(fit.params["gains"]) if spec.estimates_exponents else len(labels)
    negative = [label for label, value in zip(fit.labels[first:], fit.vector[first:], strict=True) if not value > 0]
    if solves and negative:
        raise InputError(
            f"The estimate of {listing(negative)} is not positive, so the equilibrium need not exist. Use "
            'method="ml", which keeps the exponents positive and needs any absorbed effects written in gains. Or fix '
            'the exponents, as with exponents="choo_siow".'
        )


def default_baseline(fit: Fit, baseline: str | None) -> str:
    if baseline == "fitted" and fit.absorbed:
        raise InputError('A fit with absorbed effects gives no fitted gains. Use baseline="observed".')
    return baseline or (
        "observed" if fit.absorbed or (fit.method in ("ols", "iv") and "alpha" in params_of(fit)) else "fitted"
    )


def market_positions(spec: Specification, market: Any) -> np.ndarray:
    """Return the positions of one market or of a list of markets. None means all markets."""
    labels = spec.markets.labels[0]
    wanted = (
        list(labels)
        if market is None
        else list(dict.fromkeys(market))
        if pd.api.types.is_list_like(market)
        else [market]
    )
    found = find_labels(labels, wanted or [None])
    if (found < 0).any():
        label = (wanted or [None])[found.argmin()]
        raise InputError(f"There is no market {label!r}.{suggestion(label, labels)} There are {listing(labels)}.")
    return pd.unique(found)


def _warn_unless(converged: np.ndarray, spec: Specification) -> None:
    if not converged.all():
        warn(f"The equilibrium did not converge in {listing(spec.markets.labels[0][~converged])}.", ConvergenceWarning)


def predicted_couples(spec: Specification, fit: Fit) -> np.ndarray:
    """Return the couples in equilibrium at the fitted gains, of shape (markets, R, I, J).

    With absorbed effects, the fitted gains are the observed gains less the residuals, so a zero cell has no prediction.
    """
    check_specification(spec, fit)
    residuals = np.zeros(spec.markets.shape)
    if fit.absorbed:
        order = fitted_order(fit, spec.markets.table.index)
        if fit.residuals is None or order is None or len(fit.residuals) != len(order):
            raise InputError("Predicting with absorbed effects needs the fit's residuals on this table. Fit it again.")
        residuals.flat[spec.markets.cell] = np.nan_to_num(fit.residuals[order])
    world = scenario_arrays(spec, fit.params, Scenario(add_gains=-residuals), "observed" if fit.absorbed else "fitted")
    solved = solve_scenario(fit.params, spec.data, world)
    _warn_unless(np.asarray(solved.converged), spec)
    return np.where(bool(fit.absorbed) & (spec.markets.couples == 0), np.nan, solved.couples)


def predictions(spec: Specification, fit: Fit) -> pd.DataFrame:
    markets = spec.markets
    at = zip(KEYS, markets.labels, np.unravel_index(spec.cells, markets.shape), strict=True)
    keys = {markets.columns[key]: labels[codes] for key, labels, codes in at if key in markets.columns}
    counts = {"observed": markets.couples, "predicted": predicted_couples(spec, fit)}
    keys = {f"{name}_" if name in counts else name: values for name, values in keys.items()}
    return pd.DataFrame(keys | {name: values.flat[spec.cells] for name, values in counts.items()})


@partial(jax.jit, static_argnums=(0, 1))
def _nulls(name: str, relationships: tuple[str, ...], params: Params) -> dict[str, Array]:
    return {
        key: null(params["alpha"], params["beta"]) for key, null in restrictions.hypotheses(name, relationships).items()
    }


def tests(spec: Specification, fit: Fit) -> pd.DataFrame:
    check_specification(spec, fit, solves=False)
    if spec.tastes is not None:
        return _as_table(_tests_of_tastes(spec.tastes.neutral, fit))
    if not spec.markets.has_singles:
        raise InputError('A market without singles has no exponents. To test its gains, use method="min_distance".')
    if spec.exponents in restrictions.FIXED:
        raise InputError(f'The exponents of {spec.exponents!r} are fixed. To test them, fit exponents="free".')
    relationships = tuple(map(str, spec.markets.labels[1]))
    nulls = linearize(partial(_nulls, spec.exponents, relationships), fit)
    return _as_table(
        {name: fit.wald(nulls.part(name)) for name in restrictions.hypotheses(spec.exponents, relationships)}
    )


def _tests_of_tastes(neutral: dict[str, pd.Series], fit: Fit) -> dict[str, Any]:
    """Test that the tastes are Choo and Siow's, and if scales vary within a sex, that they vary by sex alone."""
    first, labels = len(fit.params["gains"]), np.array(fit.labels)
    gaps = fit.vector - np.r_[np.zeros(first), *neutral.values()]
    of_tastes = (np.arange(len(labels)) >= first) & ~fit.is_fixed
    by_type = of_tastes & (labels != "women_scale[Intercept]") & ("women_scale" in neutral)
    return {
        name: fit.wald(Linearization.of(gaps[own], np.eye(len(labels))[own]))
        for name, own in {"choo_siow": of_tastes, "scales by sex alone": by_type}.items()
        if own.any()
    }


def _as_table(tests: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame([as_row(test) for test in tests.values()], list(tests)).rename_axis("hypothesis")


def as_row(test: Any) -> dict[str, Any]:
    """Return a test's numbers. Those of an F test include `df_denominator`."""
    names = ("statistic", "df", "df_denominator", "p_value")
    return {name: getattr(test, name) for name in names if hasattr(test, name)}


def _names(kind: str, *axes: Sequence[Any]) -> list[str]:
    return [f"{kind}[{', '.join(map(str, at))}]" if at else kind for at in itertools.product(*axes)]


def _relationships(spec: Specification) -> list[pd.Index]:
    return [spec.markets.labels[1]] if "relationship" in spec.markets.columns else []


def _utilities(params: Params, data: MarriageData, world: ScenarioArrays, solved: Equilibrium, chosen: Array) -> Array:
    """Return each type's expected utility over staying single, `-scale * log(share single)`, averaged over people."""
    scales = data.form.of_types(params) if isinstance(data.form, Scales) else (1.0, 1.0)
    found = []
    for scale, supply, log_singles in zip(
        scales, (world.men, world.women), (solved.log_single_men, solved.log_single_women), strict=True
    ):
        each = scale * (jnp.log(jnp.where(supply > 0, supply, 1.0)) - jnp.where(supply > 0, log_singles, 0.0))
        everyone = supply[chosen].sum(0)
        found.append((supply * each)[chosen].sum(0) / jnp.where(everyone > 0, everyone, 1.0))
    return jnp.concatenate(found)


@partial(jax.jit, static_argnums=0)
def _compare(by: str, params: Params, data: MarriageData, worlds: ScenarioArrays, chosen: Array) -> dict[str, Array]:
    """Return the outcomes under a baseline and a scenario, which are stacked in `worlds`, over the chosen markets."""

    def outcomes(world: ScenarioArrays) -> tuple[Array, Array]:
        solved = solve_scenario(params, data, world)
        if by == "utility":
            return _utilities(params, data, world, solved, chosen), solved.converged
        couples = solved.couples[chosen].sum(0)
        parts = [couples.ravel() if by == "pair" else couples.sum((1, 2))]
        sides = (couples.sum((0, 2)), solved.single_men), (couples.sum((0, 1)), solved.single_women)
        for matched, singles in sides if by != "pair" else ():
            pair = jnp.stack([matched, matched + singles[chosen].sum(0)])
            matched, everyone = pair if by == "type" else pair.sum(1, keepdims=True)
            parts.append(100 * matched / jnp.where(everyone > 0, everyone, 1.0))
        return jnp.concatenate(parts), solved.converged

    (before, after), converged = jax.vmap(outcomes)(worlds)
    # Observed gains give back the table whatever the parameters, and rounding should not suggest otherwise.
    if worlds.observed is not None and not (by == "utility" and isinstance(data.form, Scales)):
        before = jax.lax.stop_gradient(before)
    return {"baseline": before, "counterfactual": after, "change": after - before, "converged": converged.all(0)}


def effects(
    spec: Specification, fit: Fit, scenario: Scenario, by: str, market: Any, baseline: str | None, level: float
) -> pd.DataFrame:
    check_specification(spec, fit)
    check_choice("by", by, ("total", "type", "pair", "utility"))
    if by == "utility" and not spec.markets.has_singles:
        raise InputError('Utility is measured from staying single, so it needs singles. Use by="pair".')
    chosen, start = market_positions(spec, market), default_baseline(fit, baseline)
    men, women = ([labels] if by != "total" else [] for labels in spec.markets.labels[2:])
    names = _names("couples", *_relationships(spec), *(men + women if by == "pair" else []))
    if by == "utility":
        names = _names("men's expected utility", *men) + _names("women's expected utility", *women)
    elif by != "pair":
        names += _names("men matched (%)", *men) + _names("women matched (%)", *women)
    worlds = jax.tree.map(
        lambda *parts: np.stack(parts), *(scenario_arrays(spec, fit.params, c, start) for c in (Scenario(), scenario))
    )
    linear = linearize(lambda params: _compare(by, params, spec.data, worlds, chosen), fit)
    _warn_unless(linear.part("converged").values > 0, spec)
    table = fit.derive(linear.part("change"), names=names).tidy(level).rename(columns={"estimate": "change"})
    table = table.assign(**{name: linear.part(name).values for name in ("baseline", "counterfactual")})
    return table[["baseline", "counterfactual", "change", "std_error", "ci_low", "ci_high"]].rename_axis("outcome")


@jax.jit
def _elasticities(params: Params, data: MarriageData, world: ScenarioArrays, market: int) -> Array:
    arrays = matching_function(params, data), world.gains(params, data), world.men, world.women
    function, gains, men, women = jax.tree.map(lambda x: jnp.asarray(x)[market if len(x) > 1 else 0][None], arrays)

    def log_counts(growth: Array) -> Array:
        more_men, more_women = jnp.split(jnp.exp(growth)[None], [men.shape[1]], axis=1)
        solved = function.solve(gains, men * more_men, women * more_women)
        return jnp.concatenate([solved.log_single_men[0], solved.log_single_women[0], safe_log(solved.couples).ravel()])

    return jax.jacfwd(log_counts)(jnp.zeros(men.size + women.size)).ravel()


def elasticities(spec: Specification, fit: Fit, market: Any, baseline: str | None, level: float) -> pd.DataFrame:
    check_specification(spec, fit)
    if not spec.markets.has_singles:
        raise InputError("Without singles, one supply cannot change alone. Use effects, with a scenario by type.")
    positions = market_positions(spec, market)
    if len(positions) > 1:
        raise InputError(f"Elasticities are for one market. Pass market= one of {listing(spec.markets.labels[0])}.")
    world = scenario_arrays(spec, fit.params, Scenario(), default_baseline(fit, baseline))
    men, women = spec.markets.labels[2:]
    counts = (
        _names("single_men", men) + _names("single_women", women) + _names("couples", *_relationships(spec), men, women)
    )
    index = pd.MultiIndex.from_product([counts, _names("men", men) + _names("women", women)], names=["of", "in"])
    return fit.derive(lambda params: _elasticities(params, spec.data, world, positions[0])).tidy(level).set_axis(index)
