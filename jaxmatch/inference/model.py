"""The base class of every model, built in or a user's own."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import fields
from functools import update_wrapper
from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxmatch.errors import InputError, Misuse
from jaxmatch.frames.periods import NeweyWest
from jaxmatch.inference.estimators.fit_problem import fit_problem
from jaxmatch.inference.fit_options import with_fit_options
from jaxmatch.inference.optimize.search import OptimizerOption
from jaxmatch.inference.parameters.changes import changed_start
from jaxmatch.inference.problem.problems import Likelihood, Moments
from jaxmatch.inference.resampling.bootstrap import Bootstrap, bootstrap
from jaxmatch.inference.resampling.model_units import Resampling
from jaxmatch.inference.results.fit import Fit
from jaxmatch.numerics.deferred import Deferred
from jaxmatch.report.checkpoints import PathLike
from jaxmatch.report.convergence import mark_methods


class Model(eqx.Module):
    """The base class of every model. A subclass defines `data` and `problem()`, and inherits `fit` and `bootstrap`.

    A model is an Equinox module, so declare each attribute in the class's body. Its arrays are then its pytree leaves,
    and the model can be an argument under `jax.jit`. If a public method is given a fit that did not converge, it gives
    a `jm.ConvergenceWarning` and marks the tables that it returns.

    Attributes:
        data: The data that the problem's function takes, as a field or a property.
        refit_tolerance: `bootstrap` first repeats the fit, and requires the same estimates to within this many standard
            errors. A subclass whose optimum is less sharp may raise it.

    Examples:
        >>> class Waiting(jm.Model):
        ...     data: jax.Array
        ...
        ...     @staticmethod
        ...     def loglik(params, times):  # defined once, so that a refit compiles nothing
        ...         return jnp.log(params["rate"]) - params["rate"] * times
        ...
        ...     def problem(self):
        ...         return jm.Likelihood(self.loglik, {"rate": jm.Positive(1.0)})
        >>> model = Waiting(jnp.array([1.0, 2.0, 2.0, 3.0]))
        >>> fit = model.fit()
        >>> round(float(fit.params["rate"]), 3)
        0.5
    """

    if TYPE_CHECKING:  # mypy does not let a property stand for a field

        @property
        def data(self) -> Any: ...

    else:

        def __getattribute__(self, name: str) -> Any:
            """Look up an attribute without building any deferred arrays.

            Equinox flattens a module whenever a method is looked up, which would build them at once.
            """
            is_method = not name.startswith("__") and isinstance(getattr(type(self), name, None), FunctionType)
            if not (is_method and any(isinstance(x, Deferred) for x in vars(self).values())):
                return super().__getattribute__(name)
            found = object.__getattribute__(self, name)
            if not isinstance(found, MethodType):
                return found
            return update_wrapper(jax.tree_util.Partial(found), found, updated=())

    def __init_subclass__(cls, **options: Any) -> None:
        """Wrap the subclass's public methods, so that they warn and mark their results if a fit did not converge.

        The methods that make or resample a fit are exempt.
        """
        super().__init_subclass__(**options)
        mark_methods(cls, exempt=("fit", "problem", "bootstrap", "resampling", "refit_options", "loglik", "moments"))

    def __check_init__(self) -> None:
        if "data" not in vars(self) and not hasattr(type(self), "data"):
            raise InputError(f"{type(self).__name__} has no `data`. Give it a field or a property of that name.")

    def __hash__(self) -> int:
        """Hash the static fields alone, so that `jax.jit(model.method)` works although the model holds arrays."""
        return hash((type(self), *(getattr(self, x.name) for x in fields(self) if x.metadata.get("static"))))

    @abstractmethod
    def problem(self) -> Likelihood | Moments:
        """Return what the model estimates: its likelihood or its moments, with their starting values.

        Every subclass defines this method. `fit` calls it, and `jm.estimate(model.problem(), model.data)` is the fit
        as a pure JAX function.

        Returns:
            A `jm.Likelihood` or a `jm.Moments`.

        Examples:
            >>> class Waiting(jm.Model):
            ...     data: jax.Array
            ...
            ...     @staticmethod
            ...     def loglik(params, times):  # defined once, so that a refit compiles nothing
            ...         return jnp.log(params["rate"]) - params["rate"] * times
            ...
            ...     def problem(self):
            ...         return jm.Likelihood(self.loglik, {"rate": jm.Positive(1.0)})
            >>> model = Waiting(jnp.array([1.0, 2.0, 2.0, 3.0]))
            >>> model.problem()
            Likelihood(rate)
        """

    @with_fit_options("processes")
    def fit(
        self,
        start: Any = None,
        *,
        fixed: Mapping[str, Any] | None = None,
        cov: str | NeweyWest | None = None,
        optimizer: OptimizerOption | None = None,
        missing: str = "raise",
        steps: int | str | None = None,
        vectorize: bool = False,
        **options: Any,
    ) -> Fit:
        """Estimate the parameters, check the result, and return it with its standard errors.

        Args:
            start: An earlier fit, or a dict with starting values for any of the parameters.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"beta[age]": 0}`.
            cov: For a likelihood, `"hessian"` (the default), `"opg"` (the outer product of the scores) or `"robust"`
                (the sandwich). Moments always get the sandwich. A `jm.NeweyWest` allows for correlation over time.
            optimizer: The search algorithm, in place of the problem's own: a name such as `"secant"`, a
                `jm.Optimizer`, or a list of these to run in turn.
            missing: What to do about NaN in the data: `"raise"` an error, `"drop"` those rows, or `"allow"` it.
            steps: For moments, the number of GMM steps in place of the problem's own, in any form that `jm.gmm` takes.
            vectorize: Whether to search from several `starts` in compiled batches.

        Returns:
            A `jm.Fit`.

        Examples:
            >>> class Waiting(jm.Model):
            ...     data: jax.Array
            ...
            ...     @staticmethod
            ...     def loglik(params, times):  # defined once, so that a refit compiles nothing
            ...         return jnp.log(params["rate"]) - params["rate"] * times
            ...
            ...     def problem(self):
            ...         return jm.Likelihood(self.loglik, {"rate": jm.Positive(1.0)})
            >>> model = Waiting(jnp.array([1.0, 2.0, 2.0, 3.0]))
            >>> fit = model.fit()
            >>> print(f"{fit.params['rate']:.3f} ({fit.std_errors['rate']:.3f})")
            0.500 (0.250)
        """
        problem = self.problem()
        if steps is not None:
            if isinstance(problem, Likelihood):
                raise InputError(
                    "steps counts GMM steps, but this model has a likelihood. To limit the search, use max_steps."
                )
            options["steps"] = steps
        options["vectorize"] = vectorize
        problem = problem._with(_space=changed_start(problem._space, start, fixed))
        return fit_problem(problem, self.data, cov=cov, optimizer=optimizer, missing=missing, **options)

    def bootstrap(
        self,
        fit: Fit,
        *,
        replicates: int = 200,
        seed: int = 0,
        checkpoint: PathLike | None = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> Bootstrap:
        """Resample the model's own units, such as spells or markets, and fit the model to each resample.

        If the fit was clustered, whole clusters are resampled. If it used `jm.NeweyWest` within the units of a panel,
        those units are resampled.

        Args:
            fit: A fit of this model. The refits use the options that it was given.
            replicates: How many resamples to fit.
            seed: The seed of the resampling.
            checkpoint: A file in which finished replicates are kept. If the file exists, the work resumes from it.
            executor: A `concurrent.futures` executor, on which to run several replicates at once.
            options: Options for the refits' calls of `fit`. A fit that was loaded from a file does not remember the
                options that made it, so give them again here.

        Returns:
            A `jm.Bootstrap`, with standard errors and percentile intervals.

        Examples:
            >>> class Waiting(jm.Model):
            ...     data: jax.Array
            ...
            ...     @staticmethod
            ...     def loglik(params, times):  # defined once, so that a refit compiles nothing
            ...         return jnp.log(params["rate"]) - params["rate"] * times
            ...
            ...     def problem(self):
            ...         return jm.Likelihood(self.loglik, {"rate": jm.Positive(1.0)})
            >>> model = Waiting(jnp.array([1.0, 2.0, 2.0, 3.0]))
            >>> fit = model.fit()
            >>> round(float(model.bootstrap(fit, replicates=20).std_errors["rate"]), 2)
            0.08
        """
        if not isinstance(fit, Fit):
            raise InputError("Pass the fit itself, as in model.bootstrap(model.fit()).")
        if fit._rows.stated_clusters:
            raise InputError("This fit was saved with scores=False, so it does not know its clusters. Fit again.")
        if "vectorize" in options:
            raise InputError("A model's refits cannot be vectorized. Give jm.bootstrap a function of jm.estimate.")
        arguments = {name: x for name, x in fit._arguments.items() if name not in ("checkpoint", "executor")} | options
        if arguments.get("inputs") is not None:
            raise InputError(
                "This fit was made with inputs=, and model.bootstrap cannot estimate those earlier steps again. Use "
                "jm.bootstrap, with a function that runs every step on the weights that it is given."
            )
        plan = self.resampling(fit, arguments)
        arguments |= self.refit_options(fit, arguments)

        def refit(counts: np.ndarray) -> Fit:
            again = self.fit(**arguments | plan.options(counts))
            if np.array_equal(counts, plan.frequencies):
                _check_reproduced(fit, again, self.refit_tolerance)
            return again

        shared: dict[str, Any] = {
            "replicates": replicates,
            "seed": seed,
            "checkpoint": checkpoint,
            "executor": executor,
        }
        return bootstrap(refit, plan.units, frequencies=plan.frequencies, **shared)

    refit_tolerance: ClassVar[float] = 0.05

    def resampling(self, fit: Fit, arguments: Mapping[str, Any]) -> Resampling:
        """Return the units that `bootstrap` draws. Override this to draw something other than rows, such as markets.

        Args:
            fit: The fit that is being bootstrapped.
            arguments: The options that `fit` was called with, by name.

        Returns:
            A `Resampling`. By default it draws the rows that were fitted, or their clusters.

        Examples:
            >>> class Waiting(jm.Model):
            ...     data: jax.Array
            ...
            ...     @staticmethod
            ...     def loglik(params, times):  # defined once, so that a refit compiles nothing
            ...         return jnp.log(params["rate"]) - params["rate"] * times
            ...
            ...     def problem(self):
            ...         return jm.Likelihood(self.loglik, {"rate": jm.Positive(1.0)})
            >>> model = Waiting(jnp.array([1.0, 2.0, 2.0, 3.0]))
            >>> fit = model.fit()
            >>> model.resampling(fit, {}).units  # the four rows
            4
        """
        return Resampling.of_rows(fit)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options of `fit` that `bootstrap` changes for its refits. Override this to make them cheaper.

        Args:
            fit: The fit that is being bootstrapped.
            arguments: The options that `fit` was called with, by name.

        Returns:
            A dict of options. By default they ask for one search from the fit's estimates. For GMM the dict is empty,
            since the first step's weight matrix may depend on the original starting values.

        Examples:
            >>> class Waiting(jm.Model):
            ...     data: jax.Array
            ...
            ...     @staticmethod
            ...     def loglik(params, times):  # defined once, so that a refit compiles nothing
            ...         return jnp.log(params["rate"]) - params["rate"] * times
            ...
            ...     def problem(self):
            ...         return jm.Likelihood(self.loglik, {"rate": jm.Positive(1.0)})
            >>> model = Waiting(jnp.array([1.0, 2.0, 2.0, 3.0]))
            >>> fit = model.fit()
            >>> options = model.refit_options(fit, {"starts": 10})
            >>> options["start"] is fit, options["starts"]
            (True, 1)
        """
        return {} if fit.method == "gmm" else {"start": fit, "starts": 1}

    def defer_field(self, name: str, make: Callable[[], Any]) -> None:
        """In `__init__`, set a field to large arrays that are made only when they are first needed.

        Args:
            name: A field that the class declares. Read the arrays from the field's attribute `value`.
            make: A function of no arguments that returns the arrays, as any pytree.

        Examples:
            >>> class Large(jm.Model):
            ...     data: object
            ...
            ...     def __init__(self):
            ...         self.defer_field("data", lambda: print("Making the arrays") or np.zeros(3))
            ...
            ...     def problem(self): ...
            >>> model = Large()
            >>> model.data.value.shape
            Making the arrays
            (3,)
        """
        object.__setattr__(self, name, Deferred(make))  # Equinox's own check of a field would make the arrays at once


def _check_reproduced(fit: Fit, again: Fit, tolerance: float) -> None:
    is_close = again._labels == fit._labels and not np.any(
        abs(again._values - fit._values) > tolerance * fit._errors + 1e-9
    )
    if not is_close:
        raise Misuse(
            "Fitting this model again does not give that fit's estimates. Use the model that made it, and for a fit "
            "that was loaded, pass the options that model.fit was given."
        )
