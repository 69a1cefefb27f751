"""A linear equation as arrays, and the one QR factorisation from which its estimates and tests follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmatch.errors import InputError, NotIdentified, listing
from jaxmatch.frames.formulas import dependent_columns, describe_collinear
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.absorbed_effects import count_effects
from jaxmatch.numerics.fixed_effects import Effects

_CHUNK = 4096  # rows that are factorised at a time, which then stay in the processor's cache


@dataclass(frozen=True, eq=False)
class NamedColumns:
    """A matrix with a name for each column. Adding two of them sets their columns side by side.

    Attributes:
        matrix: The numbers, with shape (rows, columns).
        names: The name of each column.

    Examples:
        >>> from jaxmatch.inference import NamedColumns
        >>> both = NamedColumns(np.ones((2, 1)), ["Intercept"]) + NamedColumns(np.array([[30.0], [40.0]]), ["age"])
        >>> both.names, both.matrix.tolist()
        (['Intercept', 'age'], [[1.0, 30.0], [1.0, 40.0]])
    """

    matrix: np.ndarray
    names: Sequence[str]

    def __add__(self, other: NamedColumns) -> NamedColumns:
        return NamedColumns(np.hstack([self.matrix, other.matrix]), [*self.names, *other.names])


@dataclass(frozen=True, eq=False)
class Regression:
    """A linear equation as arrays, for a model that builds its own regressors. `fit_regression` estimates it.

    `jm.iv` builds such an equation from a formula.

    Attributes:
        outcome: The dependent variable, with a value for each row that is used.
        exogenous: The regressors that serve as their own instruments.
        endogenous: The regressors that are instrumented. The matrix may have no columns.
        instruments: The excluded instruments, which are not regressors.
        rows: The rows' weights and clusters.
        effects: The fixed effects to absorb. Each name maps to the rows' levels, as whole numbers from zero.

    Examples:
        This equation regresses y on x, with a fixed effect for each of two towns.

        >>> from jaxmatch.inference import NamedColumns, Regression, Rows
        >>> y, x = np.array([1.0, 3.0, 10.0, 16.0]), NamedColumns(np.array([[0.0], [1.0], [2.0], [4.0]]), ["x"])
        >>> none = NamedColumns(np.empty((4, 0)), [])
        >>> equation = Regression(y, x, none, none, Rows(4), {"town": np.array([0, 0, 1, 1])})
        >>> round(float(jm.inference.fit_regression(equation, "robust", "full", {}).params["x"]), 3)
        2.8
    """

    outcome: np.ndarray
    exogenous: NamedColumns
    endogenous: NamedColumns
    instruments: NamedColumns
    rows: Rows
    effects: dict[str, np.ndarray]

    def within(self) -> tuple[Regression, bool]:
        """Remove the fixed effects from every column, which is the within transformation.

        Returns:
            The transformed equation, and whether the iteration that removes the effects converged. A column that the
            effects explain completely becomes zero.

        Examples:
            >>> from jaxmatch.inference import NamedColumns, Regression, Rows
            >>> y, x = np.array([1.0, 3.0, 10.0, 16.0]), NamedColumns(np.array([[0.0], [1.0], [2.0], [4.0]]), ["x"])
            >>> none = NamedColumns(np.empty((4, 0)), [])
            >>> equation = Regression(y, x, none, none, Rows(4), {"town": np.array([0, 0, 1, 1])})
            >>> demeaned, converged = equation.within()
            >>> demeaned.outcome.round(3).tolist()  # y less its town's mean
            [-1.0, 1.0, -3.0, 3.0]
        """
        if not self.effects:
            return self, True
        found = FactoredEquation.of(self)
        return replace(
            self,
            outcome=found.columns[:, -1],
            exogenous=NamedColumns(found.columns[:, found.exogenous], self.exogenous.names),
            endogenous=NamedColumns(found.columns[:, found.endogenous], self.endogenous.names),
            instruments=NamedColumns(found.columns[:, found.excluded], self.instruments.names),
        ), found.converged

    def check_identified(self) -> None:
        """Raise a `jm.InputError` if the regressors or instruments are collinear, or the instruments are too few.

        If the equation has fixed effects, call this on the result of `within`.

        Examples:
            >>> from jaxmatch.inference import NamedColumns, Regression, Rows
            >>> x = NamedColumns(np.array([[1.0, 12.0], [2.0, 24.0], [4.0, 48.0]]), ["years", "months"])
            >>> none = NamedColumns(np.empty((3, 0)), [])
            >>> Regression(np.ones(3), x, none, none, Rows(3), {}).check_identified()
            Traceback (most recent call last):
            jaxmatch.errors.InputError: Column months is a combination of years in the rows used, ...
        """
        FactoredEquation(self, _side_by_side(self)).check_identified()

    def count_effects(self) -> int:
        """Count the fixed effects that each use up a degree of freedom.

        Returns:
            The number of levels of the effects, less those that are redundant. Rows of zero weight do not count.

        Examples:
            >>> from jaxmatch.inference import NamedColumns, Regression, Rows
            >>> y, x = np.array([1.0, 3.0, 10.0, 16.0]), NamedColumns(np.array([[0.0], [1.0], [2.0], [4.0]]), ["x"])
            >>> none = NamedColumns(np.empty((4, 0)), [])
            >>> equation = Regression(y, x, none, none, Rows(4), {"town": np.array([0, 0, 1, 1])})
            >>> equation.count_effects()
            2
        """
        return count_effects(with_weight(list(self.effects.values()), self.rows)) if self.effects else 0


def with_weight(columns: Sequence[np.ndarray], rows: Rows) -> list[np.ndarray]:
    """Return the columns without the rows that have no weight."""
    if rows.weights is None or rows.weights.all():
        return list(columns)
    return [column[rows.weights > 0] for column in columns]


def _side_by_side(equation: Regression) -> np.ndarray:
    blocks = equation.exogenous.matrix, equation.instruments.matrix, equation.endogenous.matrix
    columns = np.empty((len(equation.outcome), sum(block.shape[1] for block in blocks) + 1), order="F")
    return np.concatenate([*blocks, equation.outcome[:, None]], axis=1, out=columns)


@dataclass(frozen=True, eq=False)
class FactoredEquation:
    """An equation's columns within its effects, with the triangle R of their weighted QR factorisation.

    The columns of R have the same inner products as the data, so any regression among the data can be run on R instead.
    Their order is exogenous regressors, excluded instruments, endogenous regressors, outcome. So the first rows of a
    column of R hold its fit on the exogenous regressors, the next what the instruments add, and the rest its residual.
    """

    equation: Regression
    columns: np.ndarray
    effects: Effects | None = None
    converged: bool = True  # whether the effects were removed

    @classmethod
    def of(cls, equation: Regression) -> FactoredEquation:
        columns, weights = _side_by_side(equation), equation.rows.multipliers
        if not equation.effects:
            return cls(equation, columns)
        effects = Effects.of(list(equation.effects.values()), weights)
        before = np.einsum("i,ij,ij->j", weights, columns, columns)
        _, converged = effects.demean(columns, out=columns)
        after = np.einsum("i,ij,ij->j", weights, columns, columns)
        # If the effects are weakly linked, so small a remainder may be only the iteration's own error.
        if (again := (after > 1e-20 * before) & (after < 1e-12 * before)).any():
            columns[:, again] = effects.demean(columns[:, again])[0]
            after[again] = weights @ columns[:, again] ** 2
        columns[:, after <= 1e-20 * before] = 0
        return cls(equation, columns, effects, converged)

    @property
    def exogenous(self) -> slice:
        return slice(0, len(self.equation.exogenous.names))

    @property
    def excluded(self) -> slice:
        return slice(self.exogenous.stop, self.exogenous.stop + len(self.equation.instruments.names))

    @property
    def endogenous(self) -> slice:
        return slice(self.excluded.stop, self.columns.shape[1] - 1)

    @property
    def regressors(self) -> np.ndarray:
        """The positions of the columns that have coefficients."""
        return np.r_[self.exogenous, self.endogenous]

    @cached_property
    def triangle(self) -> np.ndarray:
        (count, width), weights = self.columns.shape, self.equation.rows.weights
        chunk, parts = max(_CHUNK, 16 * width), []
        for part in (slice(first, first + chunk) for first in range(0, count, chunk)):
            block = self.columns[part] if weights is None else np.sqrt(weights[part])[:, None] * self.columns[part]
            parts.append(np.linalg.qr(block, mode="r"))
        return np.asarray(parts[0] if len(parts) == 1 else np.linalg.qr(np.vstack(parts), mode="r"))

    @cached_property
    def orthonormal(self) -> np.ndarray:
        """The combinations of the columns that are an orthonormal basis of all instruments, the exogenous first."""
        from scipy.linalg import solve_triangular

        count = self.excluded.stop
        inverse = solve_triangular(self.triangle[:count, :count], np.eye(count))
        return np.vstack([inverse, np.zeros((self.columns.shape[1] - count, count))])

    def unexplained(self, combinations: np.ndarray) -> np.ndarray:
        """Return the residuals on all instruments of some combinations of the columns, again as combinations."""
        return combinations - self.orthonormal @ (self.triangle[: self.excluded.stop] @ combinations)

    def on_rows(self, combinations: np.ndarray) -> np.ndarray:
        """Return `columns @ combinations`, with each column contiguous."""
        return (combinations.T @ self.columns.T).T

    def check_identified(self) -> None:
        """Refuse collinear regressors or instruments."""
        equation = self.equation
        endogenous, instruments = equation.endogenous.names, equation.instruments.names
        if len(instruments) < len(endogenous):
            raise InputError(
                f"There are {len(endogenous)} endogenous regressors ({listing(endogenous)}) but only "
                f"{len(instruments)} instruments. Add instruments."
            )
        names = [*equation.exogenous.names, *instruments, *endogenous]
        for block in (self.regressors, np.arange(self.excluded.stop)) if endogenous else (self.regressors,):
            found = block[dependent_columns(self.triangle[:, block])].tolist()
            error = NotIdentified if found and found[-1] >= self.exogenous.stop else InputError
            if len(found) == 1 and equation.effects:
                raise error(f"{names[found[0]]} does not vary beyond the absorbed effects. Remove it, or absorb fewer.")
            if found:
                beyond = " and the absorbed effects" if equation.effects else ""
                raise error(describe_collinear([names[i] for i in found], beyond))
