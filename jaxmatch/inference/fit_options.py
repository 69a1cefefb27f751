"""The options that the `fit` methods of all models share, defined once."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, NamedTuple

from jaxmatch.inference.optimize.search import optimizers
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.fit_record import FitArguments
from jaxmatch.parallel import resources


class _Option(NamedTuple):
    default: Any
    description: str


_OPTIONS = {
    "cov": _Option(
        "hessian",
        """How to estimate the covariance: `"hessian"`, `"opg"` (the outer product of the scores), `"robust"` (the
        sandwich) or a `jm.NeweyWest`. Clusters and sampling weights make it robust.""",
    ),
    "cluster": _Option(
        None,
        """The column to cluster the standard errors by, or a label for each observation. A list of two gives two-way
        clusters.""",
    ),
    "weights": _Option(None, "The column of the observations' weights, or a weight for each observation."),
    "weight_kind": _Option(
        None,
        """`"frequency"`, the default, if a weight of 2 stands for two identical observations, or `"sampling"` for
        survey weights, of which only the relative sizes matter.""",
    ),
    "sample": _Option(
        "main",
        """A name for the sample. When fits are combined, those with one name share their observations or clusters, and
        those with different names are independent.""",
    ),
    "correction": _Option(
        "clusters",
        """The small-sample correction of the covariance: `"none"`; `"clusters"`, for the number of clusters; or
        `"full"`, for the number of parameters too.""",
    ),
    "optimizer": _Option(
        "trust_region",
        """The search algorithm: a name such as `"trust_region"`, `"secant"` or `"lbfgs"`, an object with options such
        as `jm.TrustRegion(tolerance=1e-5)`, or a list of these to run in turn.""",
    ),
    "max_steps": _Option(None, "The most steps that the search may take, in place of the optimiser's own limit."),
    "starts": _Option(
        1,
        """How many starting points to try, of which all but the first are drawn at random; or a list of further
        starting values. The best optimum is kept.""",
    ),
    "seed": _Option(0, "The seed of the fit's random numbers, such as the starting points that are drawn."),
    "checkpoint": _Option(None, "A file in which progress is kept. If the file exists, the fit resumes from it."),
    "executor": _Option(None, "A `concurrent.futures` executor, on which to search from several `starts` at once."),
    "device": _Option(None, """Where to run: a name such as `"gpu"`, or one of `jax.devices()`."""),
    "memory": _Option(None, "The gigabytes of each device's memory that the fit may use. The default is all of it."),
}


def _with_entries(docstring: str | None, names: Iterable[str]) -> str:
    """Return a docstring whose `Args` section also describes each of these shared options that it left out."""
    text = inspect.cleandoc(docstring or "")
    wrapper = textwrap.TextWrapper(112, initial_indent=" " * 4, subsequent_indent=" " * 8)
    entries = "".join(
        wrapper.fill(" ".join([f"{name}:", *_OPTIONS[name].description.split()])) + "\n"
        for name in names
        if name in _OPTIONS and f"\n    {name}: " not in text
    )
    if section := re.search(r"^Args:\n(?:    .*\n)+", text + "\n", flags=re.MULTILINE):
        return f"{text[: section.end()].rstrip()}\n{entries}{text[section.end() :]}"
    return f"{text}\n\nArgs:\n{entries}"


def with_fit_options(
    reach: resources.Reach, without: Iterable[str] = ()
) -> Callable[[Callable[..., Fit]], Callable[..., Fit]]:
    """Decorate a model's own `fit` method, so that its `**options` are those of `jm.Model.fit`.

    The method then lists those options in its signature and its docstring, and receives each one with its default. It
    runs on the `device` and within the `memory` asked for. The fit remembers the arguments, so that `Model.bootstrap`
    can repeat them.

    Args:
        reach: How far the fit can spread: over one `"device"`, several `"devices"`, or several `"processes"`.
        without: The shared options that do not apply to this model.

    Returns:
        The decorator.

    Examples:
        >>> import inspect
        >>> class Mean(jm.Model):
        ...     data: jax.Array
        ...
        ...     def problem(self):
        ...         return jm.Likelihood(lambda params, y: -((y - params["mean"]) ** 2) / 2, {"mean": 0.0})
        ...
        ...     @jm.inference.with_fit_options("device", without=["checkpoint"])
        ...     def fit(self, **options):
        ...         return jm.inference.fit_problem(self.problem(), self.data, **options)
        >>> [name in inspect.signature(Mean.fit).parameters for name in ("weights", "checkpoint")]
        [True, False]
        >>> Mean(jnp.array([1.0, 2.0, 6.0])).fit(weights=[3, 1, 1]).params["mean"].round(2).item()
        2.2
    """

    def decorate(method: Callable[..., Fit]) -> Callable[..., Fit]:
        own = [p for p in inspect.signature(method).parameters.values() if p.kind != p.VAR_KEYWORD]
        shared = [name for name in _OPTIONS if name not in {*without, *(p.name for p in own)}]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_OPTIONS[name].default) for name in shared
        ]
        signature = inspect.signature(method).replace(parameters=own + added)

        @wraps(method)
        def fit(*arguments: Any, **options: Any) -> Fit:
            bound = signature.bind(*arguments, **options)
            remembered = FitArguments({name: x for name, x in bound.arguments.items() if name != "self"})
            bound.apply_defaults()
            given = dict(bound.arguments)
            if given.get("optimizer") is not None:  # refused now, and not after minutes of earlier steps
                optimizers(given["optimizer"], given.get("max_steps"))
            with resources.using(given["device"], given["memory"], reach):
                found = method(
                    **{name: x for name, x in given.items() if name not in {"device", "memory"} & set(shared)}
                )
            return found._with(_arguments=remembered)

        fit.__signature__ = signature  # type: ignore[attr-defined]
        fit.__doc__ = _with_entries(method.__doc__, signature.parameters)
        return fit

    return decorate
