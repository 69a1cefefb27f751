"""The options that the `fit` methods of all models share, defined once."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

from jaxmatch.inference.optimize.search import optimizers
from jaxmatch.inference.results.fit import Fit, FitArguments
from jaxmatch.parallel import resources

# Each is described in `Model.fit`.
DEFAULTS: dict[str, Any] = {
    "cov": "hessian",
    "cluster": None,
    "weights": None,
    "weight_kind": None,
    "sample": "main",
    "correction": "clusters",
    "optimizer": "trust_region",
    "max_steps": None,
    "starts": 1,
    "seed": 0,
    "checkpoint": None,
    "executor": None,
    "device": None,
    "memory": None,
}


def with_fit_options(
    reach: resources.Reach, without: Iterable[str] = ()
) -> Callable[[Callable[..., Fit]], Callable[..., Fit]]:
    """Decorate a model's own `fit` method, so that its `**options` are those of `jm.Model.fit`.

    The method then lists them in its signature, and gets each with its default. It runs on the `device` and within the
    `memory` asked for. The fit remembers the arguments, for `Model.bootstrap`.

    Args:
        reach: How far the fit can spread: over one `"device"`, several `"devices"`, or several `"processes"`.
        without: The shared options that do not apply to this model.
    """

    def decorate(method: Callable[..., Fit]) -> Callable[..., Fit]:
        own = [p for p in inspect.signature(method).parameters.values() if p.kind != p.VAR_KEYWORD]
        shared = [name for name in DEFAULTS if name not in {*without, *(p.name for p in own)}]
        added = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name]) for name in shared]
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
        return fit

    return decorate
