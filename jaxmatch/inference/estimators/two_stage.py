"""Two-stage least squares on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, NotIdentified, listing
from jaxmatch.frames import sampling
from jaxmatch.frames.formulas import dependent_columns, describe_collinear
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.variance import Variance
from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.inference.results.fit import CovarianceInputs, Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.numerics.factors import generalized_inverse, least_squares
from jaxmatch.numerics.fixed_effects import Effects


@dataclass(frozen=True, eq=False)
class NamedColumns:
    """A matrix with a name for each column. Adding two sets them side by side."""

    matrix: np.ndarray
    names: Sequence[str]

    def __add__(self, other: NamedColumns) -> NamedColumns:
        return NamedColumns(np.hstack([self.matrix, other.matrix]), [*self.names, *other.names])


@dataclass(frozen=True, eq=False)
class Regression:
    """A linear equation as arrays, for a model that builds its own regressors. `jm.iv` builds one from a formula.

    Attributes:
        outcome: A value for each row that is used.
        exogenous: The regressors that instrument themselves.
        endogenous: The other regressors. There may be none.
        instruments: The excluded instruments.
        rows: The rows' weights and clusters.
        effects: For each fixed effect to absorb, by name, each row's code from zero.
    """

    outcome: np.ndarray
    exogenous: NamedColumns
    endogenous: NamedColumns
    instruments: NamedColumns
    rows: Rows
    effects: dict[str, np.ndarray]

    def within(self) -> tuple[Regression, bool]:
        """Return the equation without its effects, and whether removing them converged. Absorbed columns become 0."""
        if not self.effects:
            return self, True
        blocks = (self.exogenous, self.endogenous, self.instruments)
        before = np.hstack([self.outcome[:, None], *(block.matrix for block in blocks)])
        weights = self.rows.multipliers
        after, converged = Effects.of(list(self.effects.values()), weights).demean(before)
        after[:, weights @ after**2 <= 1e-20 * (weights @ before**2)] = 0
        outcome, *parts = np.split(after, np.cumsum([1, *(len(block.names) for block in blocks[:2])]), axis=1)
        exogenous, endogenous, instruments = (
            NamedColumns(p, block.names) for p, block in zip(parts, blocks, strict=True)
        )
        return Regression(outcome[:, 0], exogenous, endogenous, instruments, self.rows, self.effects), converged

    def check_identified(self) -> None:
        """Refuse an equation, already within its effects, whose columns or instruments are collinear."""
        root = np.sqrt(self.rows.multipliers)[:, None]
        exogenous, endogenous, instruments = self.exogenous, self.endogenous, self.instruments
        if len(instruments.names) < len(endogenous.names):
            raise InputError(
                f"There are {len(endogenous.names)} endogenous regressors ({listing(endogenous.names)}) but only "
                f"{len(instruments.names)} instruments. Add instruments."
            )
        for block in (exogenous + endogenous, exogenous + instruments) if endogenous.names else (exogenous,):
            found = dependent_columns(root * block.matrix)
            error = NotIdentified if found and found[-1] >= len(exogenous.names) else InputError
            if len(found) == 1 and self.effects:
                raise error(
                    f"{block.names[found[0]]} does not vary beyond the absorbed effects. Remove it, or absorb fewer."
                )
            if found:
                beyond = " and the absorbed effects" if self.effects else ""
                raise error(describe_collinear([block.names[i] for i in found], beyond))

    def count_effects(self) -> int:
        """Return the number of effects that cost a degree of freedom."""
        if not self.effects:
            return 0
        from jaxmatch.inference.covariance.absorbed_effects import count_effects

        return count_effects([codes[self.rows.multipliers > 0] for codes in self.effects.values()])


def fit_regression(original: Regression, cov: str, correction: str, dropped: dict[str, int]) -> Fit:
    """Fit by weighted 2SLS, or by least squares if nothing is endogenous. The parameters are a dict by column.

    Args:
        original: The equation.
        cov: `"unadjusted"` or `"robust"`. Clusters make it robust.
        correction: The small-sample convention: `"none"`, `"clusters"` or `"full"`.
        dropped: How many rows were left out, by reason, for the summary.
    """
    equation, converged = original.within()
    rows, regressors = equation.rows, equation.exogenous + equation.endogenous
    names, count, effects = regressors.names, len(regressors.names), equation.count_effects()
    if count == 0:
        raise InputError("There is nothing to estimate. Put at least one regressor in the formula.")
    equation.check_identified()
    if rows.n_obs <= count + effects:
        raise NotIdentified(
            f"{rows.n_obs:,.0f} observations are too few for {count} coefficients and {effects} absorbed effects. "
            "Use more data or fewer regressors."
        )
    sampling.check_clusters(rows, count)
    weights = rows.multipliers
    root = np.sqrt(weights)[:, None]
    instruments = (equation.exogenous + equation.instruments).matrix
    projected = regressors.matrix
    if equation.endogenous.names:
        first_stage = instruments @ least_squares(root * instruments, root * equation.endogenous.matrix)
        projected = np.hstack([equation.exogenous.matrix, first_stage])
    lengths = np.linalg.norm(root * regressors.matrix, axis=0)
    left, singular, right = np.linalg.svd(root * projected / lengths, full_matrices=False)
    if singular[-1] < 1e-10 * singular[0] and equation.endogenous.names:
        raise NotIdentified(
            f"The instruments do not move {listing(equation.endogenous.names)} separately from one another and from "
            "the other regressors. Find other instruments."
        )
    # Scores are kept for orthonormal combinations of the regressors, which stays accurate when those are collinear.
    loading = right.T / singular / lengths[:, None]
    estimates = loading @ (left.T @ (root[:, 0] * equation.outcome))
    residuals = equation.outcome - regressors.matrix @ estimates
    squares = float(weights @ residuals**2)
    rules = {"unadjusted": squares / rows.n_obs * np.eye(count)}
    scores = projected @ loading * residuals[:, None]
    basis = CovarianceInputs(
        scores, loading, rules, Variance((), count), count + effects, absorbed=tuple(equation.effects.values())
    )

    is_iv = bool(equation.endogenous.names)
    failure = "" if converged else "the effects could not be projected out. Put the smaller ones in the formula."
    condition = float(singular[0] / singular[-1]) ** 2
    return Fit(
        method="iv" if is_iv else "ols",
        converged=converged,
        objective=squares,
        diagnostics=Diagnostics(failure=failure, condition_number=condition, dropped=dropped),
        absorbed=tuple(equation.effects),
        r_squared=r_squared(original, squares),
        residuals=on_all_rows(residuals, rows),
        first_stage=_first_stage(equation, basis, cov, correction) if is_iv else None,
        j_test=_overidentification(equation, basis, projected, residuals, cov) if is_iv else None,
        _layout=Layout("dict", tuple(names), (Layout("array"),) * count),
        _labels=tuple(names),
        _values=estimates,
        _variance=basis.variance(rows, cov, correction),
        _fixed=np.zeros(count, dtype=bool),
        _flat=np.zeros((count, 0)),
        _unknown=np.zeros(count, dtype=bool),
        _title="Two-stage least squares" if is_iv else "Least squares",
        _rows=rows,
        _basis=basis,
    )


def _residualize(outcomes: np.ndarray, regressors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    root = np.sqrt(weights)[:, None]
    return outcomes - regressors @ least_squares(root * regressors, root * outcomes)


def on_all_rows(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Values for the rows used, with NaN put in for those dropped."""
    spread = np.full(rows.count, np.nan)
    spread[rows.positions] = values
    return spread


def r_squared(equation: Regression, squares: float) -> float:
    """About the mean if the model spans a constant, and about zero otherwise."""
    weights, outcome = equation.rows.multipliers, equation.outcome
    ones = np.ones((len(outcome), 1))
    if equation.effects or weights @ _residualize(ones, equation.exogenous.matrix, weights) ** 2 < 1e-12:
        outcome = outcome - np.average(outcome, weights=weights)
    total = float(weights @ outcome**2)
    return 1 - squares / total if total > 0 else np.nan


def _joint_test(
    instruments: np.ndarray,
    outcome: np.ndarray,
    errors: np.ndarray,
    rows: Rows,
    basis: CovarianceInputs,
    cov: str,
    correction: str,
) -> float:
    """The chi-squared statistic for `instruments' W outcome = 0`, with the variance that `errors` imply."""
    weights, size = rows.multipliers, instruments.shape[1]
    spread = (weights @ errors**2) / rows.n_obs * (instruments.T * weights) @ instruments
    rules = {"unadjusted": spread}
    own = replace(basis, scores=instruments * errors[:, None], loading=np.eye(size), rules=rules)
    root, _ = generalized_inverse(replace(own, inherited=Variance((), size)).variance(rows, cov, correction).matrix())
    if len(root) < size:
        return np.nan if errors.any() else np.inf
    return float(np.sum((root @ (instruments.T @ (weights * outcome))) ** 2))


def _first_stage(equation: Regression, basis: CovarianceInputs, cov: str, correction: str) -> pd.DataFrame:
    """Partial R-squared, the excluded instruments' F, and Sanderson and Windmeijer's (2016) conditional F."""
    from scipy.special import chdtrc

    rows, weights = equation.rows, equation.rows.multipliers
    both = _residualize((equation.endogenous + equation.instruments).matrix, equation.exogenous.matrix, weights)
    regressors, instruments = np.split(both, [len(equation.endogenous.names)], axis=1)
    errors = _residualize(regressors, instruments, weights)
    count, excluded = regressors.shape[1], instruments.shape[1]
    basis = replace(basis, estimated=basis.estimated - count + excluded)
    root = np.sqrt(weights)[:, None]
    table = []
    for i, (own, error) in enumerate(zip(regressors.T, errors.T, strict=True)):
        others, their_errors = np.delete(regressors, i, axis=1), np.delete(errors, i, axis=1)
        slopes = least_squares(root * (others - their_errors), root * own[:, None])[:, 0]
        plain = _joint_test(instruments, own, error, rows, basis, cov, correction)
        net = _joint_test(
            instruments, own - others @ slopes, error - their_errors @ slopes, rows, basis, cov, correction
        )
        explained = 1 - (weights @ error**2) / (weights @ own**2)
        table.append([explained, plain / excluded, chdtrc(excluded, plain), net / (excluded - count + 1)])
    columns = ["partial_r_squared", "f_statistic", "p_value", "conditional_f"]
    return pd.DataFrame(table, index=list(equation.endogenous.names), columns=columns)


def _overidentification(
    equation: Regression, basis: CovarianceInputs, projected: np.ndarray, residuals: np.ndarray, cov: str
) -> ChiSquaredTest | None:
    """The score test of the surplus instruments: Sargan's if unadjusted, and otherwise Hansen's two-step J."""
    surplus = len(equation.instruments.names) - len(equation.endogenous.names)
    if surplus == 0:
        return None
    weights = equation.rows.multipliers
    instruments = equation.instruments.matrix / np.sqrt(weights @ equation.instruments.matrix**2)
    unused = _residualize(instruments, projected, weights)
    directions = np.linalg.svd(np.sqrt(weights)[:, None] * unused, full_matrices=False)[2][:surplus]
    statistic = _joint_test(unused @ directions.T, residuals, residuals, equation.rows, basis, cov, "none")
    return ChiSquaredTest("J test of overidentification", statistic, surplus)
