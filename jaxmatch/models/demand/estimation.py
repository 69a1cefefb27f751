"""GMM on the unobserved qualities and costs, and on any micro moments, with PyBLP's conventions."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, Misuse, held_warnings, warn
from jaxmatch.frames import sampling
from jaxmatch.frames.periods import looked_up, row_values
from jaxmatch.inference import (
    Fit,
    InstrumentedMoments,
    Moments,
    NamedColumns,
    Regression,
    auxiliary_fits,
    changed_start,
    fit_regression,
    gmm,
    params_of,
)
from jaxmatch.models.demand import sharding, starts
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.equations import reading
from jaxmatch.models.demand.moments import DemandData, residuals
from jaxmatch.models.demand.surveys import SurveyMoments
from jaxmatch.numerics.factors import Factored
from jaxmatch.parallel import resources
from jaxmatch.parallel.partition import DataOwners


def _likes_prices(spec: Specification, params: Any) -> np.ndarray:
    """Return whether each consumer has a product whose utility does not fall with its price.

    The computation is in NumPy, to avoid a compilation.
    """
    tastes, designs = spec.markets.coefficients(params, np), (spec.linear, spec.nonlinear)
    if {name for design in designs for name in design.names if spec.prices in name} == {spec.prices}:
        mean = params["beta"] @ (np.array(spec.linear_names) == spec.prices)
        return mean + tastes[:, np.array(spec.nonlinear.names) == spec.prices].sum(axis=1) >= 0
    margin = spec.margin(spec.prices)
    prices = margin.observed, margin.observed + 1e-6 * (np.abs(margin.observed) + 1e-6)
    means = np.diff([margin.mean_utility(params, x, np) for x in prices], axis=0)[0]
    moves = np.diff([margin.nonlinear(x, np) for x in prices], axis=0)[0]
    return np.array(
        [(x[:, None] + own @ taste >= 0).any(axis=0) for x, own, taste in zip(means, moves, tastes, strict=True)]
    )


def _remarks(spec: Specification, owners: DataOwners, fit: Fit) -> list[str]:
    """Return remarks on estimates that conflict with economic theory: a liking for high prices, or a bad `rho`."""
    params, weights, remarks = params_of(fit), spec.markets.weights, []
    with suppress(InputError):  # demand may have no derivative in prices
        if spec.prices in spec.columns_read:
            share = owners.total(np.sum(abs(weights) * _likes_prices(spec, params))) / owners.total(abs(weights).sum())
            remark = f"{100 * share:.3g}% of consumers do not dislike higher prices"
            remarks += [f"{remark}, which distorts surplus and merger prices."] * bool(share > 0)
    if "rho" in params and not 0 <= np.min(params["rho"]) <= np.max(params["rho"]) < 1:
        remarks.append(
            "A nesting parameter is outside [0, 1), so these are not the choices of people who maximise utility."
        )
        if np.max(params["rho"]) >= 1:
            warn(f"{remarks[-1]} Elasticities are NaN. Instrument the shares within nests, or use other nests.")
    return remarks


def _first_stage(spec: Specification, owners: DataOwners, equation: Regression, fit: Fit) -> Any:
    """Return the strength of the instruments for the endogenous linear columns, and for the shares within nests."""
    if spec.markets.log_within is not None:
        within = owners.concatenate(np.asarray(spec.markets.log_within)[spec.ragged.group, spec.ragged.place])
        column = NamedColumns(within[:, None], ["log share within nest"])
        equation = replace(equation, endogenous=equation.endogenous + column)
    if equation.endogenous.names:
        with suppress(InputError), held_warnings(), auxiliary_fits(quiet=True):
            return fit_regression(replace(equation, rows=fit.rows), "robust", "full", {}).first_stage
    return None


def _moments(spec: Specification, data: DemandData) -> InstrumentedMoments:
    """Return the moments, with the linear coefficients that are solved for and not searched over.

    With a supply side, the coefficients on prices move the markups, so the search includes them.
    """
    in_markups = reading(spec.linear, spec.products, [spec.prices] * bool(spec.costs))[bool(spec.equation.effects) :]
    solved = [(f"beta[{name}]", 0, at) for at, name in enumerate(spec.linear_names) if not in_markups[at]]
    costs = enumerate(spec.costs.names if spec.costs else (), len(in_markups))
    return InstrumentedMoments(residuals, data.equations, (*solved, *((f"gamma[{name}]", 1, at) for at, name in costs)))


def _check_enough(spec: Specification, equation: Regression, given: dict[str, Any]) -> None:
    """Refuse a model with fewer excluded instruments than endogenous columns and free nonlinear parameters."""
    free = sum(int(np.sum(~leaf.where)) for name, leaf in given.items() if name != "beta")
    if len(equation.instruments.names) < len(equation.endogenous.names) + free:
        raise InputError(
            f"There are too few instruments: {len(equation.instruments.names)} excluded ones for "
            f"{len(equation.endogenous.names)} endogenous columns and {free} free entries of sigma and pi"
            f"{' and rho' * (spec.nests is not None)}. Add instruments, or fix entries at zero."
        )


def _check_joint_options(spec: Specification, micro: Any, market_weights: Any, steps: Any) -> None:
    """Refuse the options that do not combine with a supply side or with micro moments."""
    if (spec.costs is not None or micro is not None) and resources.current().mesh is not None:
        raise InputError("A fit with a supply side or micro moments runs on one device. Leave out device=.")
    if micro is not None and market_weights is not None:
        raise InputError(
            "Resampling markets would leave out the survey's noise. With micro moments, use the fit's errors."
        )
    if micro is not None and steps == "continuous":
        raise InputError('Micro moments cannot be continuously updated. Use steps="iterated".')


def _check_costs(spec: Specification, problem: Moments, data: DemandData, error: InputError) -> None:
    """After a fit was refused, give a more useful error if the starting values imply costs that are not finite."""
    if spec.costs is None or isinstance(error, Misuse):
        return
    if not np.isfinite(residuals(problem.start, data)[0][:, 1]).all():
        remedy = ", or keep costs positive with cost_floor=0.001" * spec.costs.arrays.is_log
        raise InputError(
            "Some implied marginal costs have no value, or no logarithm, at the starting values. Start with more "
            f'elastic demand, as in beta={{"{spec.prices}": -2.0}}{remedy}.'
        ) from error


def _instrument_names(spec: Specification, equation: Regression) -> list[str]:
    """Return the names of the demand side's moments, followed by those of any supply side."""
    names = list((equation.instruments + equation.exogenous).names)
    if spec.costs is not None:
        names += [f"supply: {name}" for name in (spec.costs.equation.instruments + spec.costs.equation.exogenous).names]
    return names


def _sampling_options(spec: Specification, owners: DataOwners, cluster: Any, cov: Any) -> dict[str, Any]:
    """Return `cluster` and `cov` for `gmm`, with any columns that they name read from all processes' products."""
    count = len(spec.products)
    clusters = sampling.cluster_columns(cluster, spec.products, count)
    sampling.missing_rows(clusters, spec.products.index, None)
    return {
        "cluster": list(map(owners.concatenate, clusters.values())) or None,
        "cov": looked_up(cov, lambda name, x: owners.concatenate(row_values(name, x, spec.products, count))),
    }


def _described(spec: Specification, owners: DataOwners, equation: Regression, fit: Fit, has_micro: bool) -> Fit:
    """Add the row labels, first stage, remarks, absorbed effects and title to a fit from `gmm`."""
    if not owners.are_several:  # so that `with_cov` can match a Series of clusters to the products' index
        fit = fit.with_row_labels(spec.products.index)
    fit = replace(fit, first_stage=_first_stage(spec, owners, equation, fit))
    effects = equation.effects | (
        {f"{name} in costs": x for name, x in spec.costs.equation.effects.items()} if spec.costs else {}
    )
    fit = fit.with_remarks(*spec.remarks, *_remarks(spec, owners, fit)).with_absorbed_effects(effects)
    kind = f"{'random-coefficients ' * bool(spec.nonlinear.names)}{'nested ' * (spec.nests is not None)}logit demand"
    title = f"{kind.capitalize()}{' and supply' * bool(spec.costs)}{', with micro moments,' * has_micro} by {fit.title}"
    return fit.with_description(title, specification={**fit.specification, **spec.names.choices})


def estimate(
    spec: Specification,
    given: dict[str, Any],
    *,
    fixed: Any,
    micro: Any,
    market_weights: Any,
    weight_matrix: Any,
    initial_update: bool | None,
    cov: Any,
    cluster: Any,
    **options: Any,
) -> Fit:
    """Fit demand by GMM, from the starting `sigma`, `pi`, `rho` and `beta` in `given`."""
    from scipy.linalg import block_diag

    is_joint = spec.costs is not None or micro is not None
    _check_joint_options(spec, micro, market_weights, options["steps"])
    owners = sharding.data_owners(spec)
    given, equation = starts.nonlinear_start(spec, given), sharding.whole_equation(spec, owners)
    if fixed is None and not is_joint:
        _check_enough(spec, equation, given)
    weights = None
    if market_weights is not None:
        weights = owners.concatenate(sampling.by_market(market_weights, spec.labels)[spec.ragged.group])
    data = None if is_joint else sharding.divided(spec, owners, equation, weights)
    data = data or (spec.data if weights is None else spec.weighted_data(weights))
    start, roots = starts.first_step(spec, equation, data, given, weights)
    space, names = changed_start(start, fixed=fixed), _instrument_names(spec, equation)
    if micro is not None:
        surveys, others = SurveyMoments(spec, micro), len(names)
        options["outside_variance"] = lambda params: np.pad(surveys.variance(params), (others, 0))
        first = surveys.variance({name: getattr(x, "value", x) for name, x in start.items()})
        roots.append(np.linalg.inv(np.linalg.cholesky(len(spec.products) * first)))
        data, names = surveys.added_to(data), names + surveys.names
    if isinstance(options["starts"], list | tuple):
        options["starts"] = [starts.further_start(spec, start, other) for other in options["starts"]]
    if is_joint and options["optimizer"] == "trust_region":  # these moments stay far from zero, and a Hessian is costly
        options["optimizer"] = "secant"
    options |= _sampling_options(spec, owners, cluster, cov)
    problem = Moments(_moments(spec, data), space, smoothness="smooth")
    try:
        fit = gmm(
            problem,
            space,
            data,
            weights=weights,
            weight_kind="frequency",
            weight_matrix=Factored(block_diag(*roots)) if weight_matrix is None else weight_matrix,
            initial_update=micro is not None and weight_matrix is None if initial_update is None else initial_update,
            moment_names=names,
            missing="allow",
            **options,
        )
    except InputError as error:
        _check_costs(spec, problem, data, error)
        raise
    if micro is not None and surveys.is_outdated and fit.converged:
        remark = "The shares cannot be inverted afresh at the estimates, so the errors are unreliable. Start elsewhere."
        warn(remark)
        fit = fit.with_remarks(remark)
    return _described(spec, owners, equation, fit, has_micro=micro is not None)
