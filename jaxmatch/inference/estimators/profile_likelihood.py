"""Profile likelihoods, and the intervals that invert the likelihood-ratio test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, InputError, check_level, listing, suggestion, warn
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.estimators.maximum_likelihood import likelihood_objective
from jaxmatch.inference.estimators.preparation import prepare
from jaxmatch.inference.estimators.prepared import PreparedProblem
from jaxmatch.inference.optimize.drivers import minimize
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.problem.likelihood_objective import LikelihoodObjective
from jaxmatch.inference.problem.nonsmooth import BLURRED, NOISE
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.likelihood_ratio import check_true_likelihood
from jaxmatch.limits import MOST_REPEATS, check_size
from jaxmatch.parallel import resources
from jaxmatch.parallel.resources import DeviceOption
from jaxmatch.report import plots
from jaxmatch.report.names import as_renaming, shown_names
from jaxmatch.report.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Profile:
    """The result of `jm.profile`: the log-likelihood as a function of one parameter, maximised over the others.

    Attributes:
        parameter: The parameter's label.
        estimate: The parameter's maximum-likelihood estimate.
        ci_low: The lower end of the confidence interval. If no value is too low, it is the parameter's bound or `-inf`.
        ci_high: The upper end of the interval. If no value is too high, it is the parameter's bound or `inf`.
        level: The confidence level of the interval.
        curve: A table of the points computed, with the columns `value`, `loglik`, and the likelihood-ratio `statistic`.

    Examples:
        >>> def loglik(params, times):  # of exponential waiting times
        ...     return jnp.log(params["rate"]) - params["rate"] * times
        >>> times = np.array([1.0, 2.0, 2.0, 3.0])
        >>> fit = jm.mle(loglik, {"rate": jm.Positive(1.0)}, times)
        >>> found = jm.profile(loglik, fit, times, "rate")
        >>> isinstance(found, jm.Profile), found.curve.columns.tolist()
        (True, ['value', 'loglik', 'statistic'])
    """

    parameter: str
    estimate: float
    ci_low: float
    ci_high: float
    level: float
    curve: pd.DataFrame

    def __repr__(self) -> str:
        interval = f"[{self.ci_low:.6g}, {self.ci_high:.6g}]"
        return f"{self.parameter} = {self.estimate:.6g}, {self.level:.0%} profile interval {interval}"

    def plot(
        self,
        *,
        exact_labels: bool = False,
        rename: plots.Renaming = None,
        ax: plots.Panels = None,
        title: plots.Text = None,
        xlabel: plots.Text = None,
        ylabel: plots.Text = None,
    ) -> Figure:
        """Draw the likelihood-ratio statistic against the parameter, with the critical value and the interval.

        Args:
            exact_labels: Whether to show the parameter's label as it is, and not in a readable form.
            rename: The text to show for the parameter's label, in a dict as for `jm.compare`. Other keys are ignored.
            ax: The matplotlib axes to draw on. The default is a new figure.
            title: The title.
            xlabel: The label of the horizontal axis.
            ylabel: The label of the vertical axis.

        Returns:
            The matplotlib figure.

        Examples:
            >>> def loglik(params, times):  # of exponential waiting times
            ...     return jnp.log(params["rate"]) - params["rate"] * times
            >>> times = np.array([1.0, 2.0, 2.0, 3.0])
            >>> fit = jm.mle(loglik, {"rate": jm.Positive(1.0)}, times)
            >>> figure = jm.profile(loglik, fit, times, "rate").plot(xlabel="Arrivals per hour")
            >>> figure.axes[0].get_xlabel()
            'Arrivals per hour'
        """
        critical = NormalDist().inv_cdf((1 + self.level) / 2) ** 2
        name = shown_names([self.parameter], as_renaming(rename), exact_labels)[self.parameter]
        canvas = plots.Canvas(ax, title, xlabel, ylabel, size=(6.0, 4.0))
        plots.profile_curve(canvas.panels[0], self.curve, name, (self.ci_low, self.ci_high), critical, self.level)
        return canvas.finish()


class _Curve:
    """The profile in one coordinate. Each point starts from the nearest one solved."""

    def __init__(self, objective: LikelihoodObjective, raw: np.ndarray, which: int, progress: Progress) -> None:
        self.held, self.progress = np.arange(len(raw)) == which, progress
        self.objective = replace(objective, held=self.held)
        self.best = objective.value(raw)
        self.points = {float(raw[which]): (self.best, raw)}
        self.unsolved: list[float] = []

    def statistic(self, at: float) -> float:
        if at not in self.points:
            nearest = min((x for x, (value, _) in self.points.items() if value < np.inf), key=lambda x: abs(x - at))
            point = np.where(self.held, at, self.points[nearest][1])
            if len(point) > 1 and self.objective.value(point) < np.inf:
                found = minimize(self.objective, point, [TrustRegion(tolerance=1e-5)])
                point, self.objective = found.point, found.resumed(self.objective)
                if not self.objective.quadratic(point).remaining < (BLURRED if self.objective.has_jumps else 1e-2):
                    self.unsolved.append(at)
            self.points[at] = self.objective.value(point), point
            self.progress.advance()
        return 2 * (self.points[at][0] - self.best)

    def crossing(self, centre: float, step: float, critical: float, farthest: float) -> float:
        """Return where the statistic reaches the critical value on the side of `step`, or infinity if it never does."""
        from scipy.optimize import brentq

        inner = centre
        while self.statistic(centre + step) < critical:
            if abs(step) > farthest:
                return np.copysign(np.inf, step)
            inner, step = centre + step, 2 * step

        def excess(at: float) -> float:
            return float(np.sqrt(np.clip(self.statistic(at), 0, 100 * critical)) - np.sqrt(critical))

        return float(
            brentq(excess, inner, centre + step, xtol=(0.02 if self.objective.has_jumps else 1e-7) * abs(step))
        )


def _with_weights_of(fitted: Rows, problem: PreparedProblem) -> PreparedProblem:
    """Give the rows a fit's weights. The data may have all the rows of the fit's table, or only those that it used."""
    if fitted.weights is None or not fitted.count:
        return problem
    weights = fitted.weights
    if problem.rows.count == fitted.count:
        weights = np.bincount(fitted.positions, fitted.weights, fitted.count)[problem.rows.positions]
    if len(weights) != problem.rows.used:
        raise InputError(f"The fit used {fitted.used:,} rows, but the data has {problem.rows.used:,}. Pass the same.")
    return replace(problem, rows=replace(problem.rows, weights=weights))


@resources.applied("devices")
def profile(
    loglik: Callable[..., Any],
    fit: Fit,
    data: Any,
    parameter: str,
    *,
    level: float = 0.95,
    points: int = 15,
    missing: str = "raise",
    device: DeviceOption = None,
    memory: float | None = None,
) -> Profile:
    """Return the profile likelihood of one parameter, and the confidence interval that it gives.

    The profile at a value is the highest log-likelihood that the other parameters can reach while this one is held
    there. The interval holds the values at which `2 * (fit.loglik - profile)` is below the chi-squared critical value.
    Unlike an interval from a standard error, it may be asymmetric, and it stays within the parameter's bounds.

    Args:
        loglik: The function that was fitted, since a fit does not hold it.
        fit: The function's fit by `jm.mle`, which supplies the constraints and any frequency weights.
        data: The data that was fitted.
        parameter: A label from `fit.tidy()`. Entries of a `Simplex` or `Covariance` cannot be profiled.
        level: The confidence level of the interval.
        points: How many evenly spaced points to add to the curve, for its plot.
        missing: What to do about NaN in the data: `"raise"`, `"drop"` or `"allow"`. Give the value that `jm.mle` got.
        device: Where to run: a name such as `"gpu"`, one of `jax.devices()`, or a list of this process's devices.
        memory: The gigabytes of each device's memory that may be used. The default is all of it.

    Returns:
        A `jm.Profile`, with the interval's ends `ci_low` and `ci_high`, the `curve`, and a method `plot`.

    Examples:
        With four observations, the interval is far from symmetric about the estimate of 0.5.

        >>> def loglik(params, times):  # of exponential waiting times
        ...     return jnp.log(params["rate"]) - params["rate"] * times
        >>> times = np.array([1.0, 2.0, 2.0, 3.0])
        >>> fit = jm.mle(loglik, {"rate": jm.Positive(1.0)}, times)
        >>> found = jm.profile(loglik, fit, times, "rate")
        >>> print(f"{found.ci_low:.3f} to {found.ci_high:.3f}")
        0.155 to 1.161
    """
    check_level(level)
    check_size("points", points, MOST_REPEATS, 0)
    check_true_likelihood(fit, "A profile interval")
    if parameter not in fit._labels:
        raise InputError(
            f"The fit has no {parameter!r}.{suggestion(parameter, fit._labels)} It has {listing(fit._labels)}."
        )
    position, space, rows = fit._labels.index(parameter), fit._space, fit._rows
    which = None if space is None else space.coordinate_of(position)
    if space is None or which is None:
        raise InputError(
            f"{parameter} is fixed or is tied to other parameters. Make it a parameter of its own, and refit."
        )
    options: dict[str, Any] = {"inputs": None, "cluster": None, "weight_kind": "frequency", "sample": rows.sample}
    problem = prepare(loglik, space, data, axes=1, weights=None, missing=missing, **options)
    objective = likelihood_objective(_with_weights_of(rows, problem))
    raw = space.coordinates(fit._values)
    if not np.isclose(objective.value(raw), fit.objective, rtol=1e-9, atol=1e-9):
        raise InputError(
            f"This function and data give a log-likelihood of {-objective.value(raw):,.4f} at the estimates, not the "
            f"fit's {fit.loglik:,.4f}. Pass the ones that were fitted."
        )

    def natural(at: float) -> float:
        if np.isinf(at):
            return float(space.bounds()[int(at > 0)][which])
        return float(space.natural(np.where(np.arange(len(raw)) == which, at, raw))[0][position])

    critical, centre = NormalDist().inv_cdf((1 + level) / 2) ** 2, float(raw[which])
    step = fit._errors[position] / space.natural(raw)[1][position, which] if fit._errors[position] > 0 else np.inf
    is_log = space.logarithmic[which]
    step = min(step, 1.0) if is_log else step if step < np.inf else abs(centre) / 4 or 1.0
    with Progress(f"Profiling {parameter}", unit="point") as progress:
        curve = _Curve(objective, raw, which, progress)
        farthest = abs(centre) + 20 if is_log else 1e4 * step
        ends = [curve.crossing(centre, sign * step, critical, farthest) for sign in (-1, 1)]
        low, high = (end if np.isfinite(end) else centre + np.sign(end) * 2 * step for end in ends)
        margin = 0.15 * min(high - low, 5 if is_log else np.inf)
        for at in np.linspace(low - margin, high + margin, points):
            curve.statistic(float(at))
    table = pd.DataFrame(
        [(natural(at), -value) for at, (value, _) in sorted(curve.points.items())], columns=["value", "loglik"]
    )
    table["statistic"] = 2 * (-curve.best - table["loglik"])
    slack = 1e-4 + 1e-10 * abs(curve.best) if not curve.objective.has_jumps else 2 * NOISE
    if table["statistic"].min() < -slack:
        warn(
            "The profile found a higher likelihood, so the fit is a local optimum. Use more starts.", ConvergenceWarning
        )
    elif any(low - margin <= at <= high + margin for at in curve.unsolved):
        warn("Some points of the profile did not converge, so the interval may be too narrow.", ConvergenceWarning)
    return Profile(parameter, float(fit._values[position]), natural(ends[0]), natural(ends[1]), level, table)
