"""The chain of fits: offers and prices, then the lists by maximum likelihood or by EM on choice probabilities."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import sampling
from jaxmatch.frames.alignment import Labelled, relabelled
from jaxmatch.frames.groups import weights_and_clusters
from jaxmatch.inference import (
    Fit,
    Fixed,
    Likelihood,
    Maximizer,
    Maximum,
    Moments,
    Positive,
    Simplex,
    TrustRegion,
    fit_problem,
    gmm,
    stack,
    starting_values,
)
from jaxmatch.limits import MOST_STARTS, check_size
from jaxmatch.models.ranking.data import Lists
from jaxmatch.models.ranking.kernels import induction, likelihood
from jaxmatch.models.ranking.specification import Specification, check_values
from jaxmatch.parallel import executors
from jaxmatch.report.checkpoints import PathLike, checkpointing
from jaxmatch.report.progress import Progress, without_progress

METHODS = ("ccp", "exact")
_CHEAP_EXACT_WORK, _MOST_EXACT_WORK = 10_000_000, 200_000_000
_SHORT, _FULL = (0.5, 15), (1e-5, 300)  # a search's tolerance, and its most rounds


class Sample(NamedTuple):
    """How the choosers were sampled."""

    weights: np.ndarray | None  # as given, with an entry per chooser
    options: dict[str, Any]  # for each stage's estimator, whose fit then knows its rows by the choosers' labels

    @classmethod
    def of(
        cls, lists: Lists, weights: Any, weight_kind: str | None, cluster: Any, name: str, correction: str
    ) -> Sample:
        """Weights and clusters are names of columns, Series to match by label, or arrays in the choosers' order."""
        tables = [(lists.table, lists.chooser_at_first_slot)]
        weights, cluster = weights_and_clusters(weights, cluster, lists.choosers, tables, lists.per_chooser)
        choosers = pd.DataFrame(index=lists.choosers)
        rows = sampling.rows_kept(choosers, np.ones(len(choosers), dtype=bool), weights, weight_kind, cluster, name)
        options = {"weights": rows, "missing": "allow", "correction": correction}
        return cls(next(iter(sampling.weight_column(weights, None, rows.used).values()), None), options)


def first_stages(spec: Specification, options: dict[str, Any]) -> dict[str, Fit]:
    titles = {"acceptance": "Weibull acceptance", "first_choice": "Logit of first choices", "prices": "Ordered probit"}
    fits = {name: fit for stage in (spec.offers, spec.prices) if stage for name, fit in stage.fit(**options).items()}
    return {name: fit.with_description(f"{titles[name]}, with a row per chooser") for name, fit in fits.items()}


def _exact_work(spec: Specification) -> int:
    lists, categories = spec.lists, 1 if spec.prices is None else len(spec.prices.given.values)
    solutions = len(lists.choosers) * lists.rows.shape[1] * spec.options.types * categories
    return solutions * induction.work(len(lists.options), lists.slots) if spec.options.strategic else 0


def _check_method(spec: Specification, method: str) -> None:
    lists = spec.lists
    if method == "exact":
        if _exact_work(spec) > _MOST_EXACT_WORK:
            raise InputError(
                f'{len(lists.options)} options in {lists.slots} slots are too many for method="exact". Use "ccp".'
            )
        return
    is_listed, is_seen = np.asarray(lists.arrays.chosen) >= 0, np.asarray(lists.arrays.active)
    lacking = np.flatnonzero(~(is_listed.any(axis=0) & (is_seen & ~is_listed).any(axis=0))[1:]) + 2
    if lacking.size:
        raise InputError(
            f"In slots {listing(lacking)}, no list stops or none goes on, so the chance of stopping is unknown. "
            'Check outside= and slots=, or use method="exact".'
        )


def constrained(first: dict[str, Fixed]) -> dict[str, Any]:
    found: dict[str, Any] = dict(first)
    for name, kind in {"scale": Positive, "type_share": Simplex}.items():
        if name in first and not first[name].where.all():
            inside = kind(first[name].labelled)
            found[name] = Fixed(inside, first[name].where) if first[name].where.any() else inside
    return found


def _partly_held_shares(shares: Fixed, is_ccp: bool) -> Fixed:
    """Return the types' shares with the free ones scaled to what the held ones leave. A single free one is held too."""
    is_held, left = shares.where, 1 - shares.value[shares.where].sum()
    if not (left > 0 and shares.value.min() > 0):
        raise InputError("Every type_share must be positive, and the held ones must sum to less than one.")
    can_move = np.count_nonzero(~is_held) > 1
    if is_ccp and can_move:  # `em_equations` sets each share's score to zero, which is wrong if another is held
        raise InputError('With method="ccp", hold all of type_share or none of it. To hold a part, use method="exact".')
    values = np.where(is_held, shares.value, shares.value * left / shares.value[~is_held].sum())
    return Fixed(relabelled(shares.labelled, values), is_held if can_move else True)


def _guess(spec: Specification, default: Labelled, weights: Any, inputs: Any) -> Labelled:
    """From one type of naive chooser, whose likelihood is concave or nearly so."""
    start = {"beta": np.zeros(len(default["beta"])), **({"price_slope": 0.0} if "scale" in default else {})}
    data = replace(spec.data, chances=None, strategic=None)
    found = Maximizer(Likelihood(likelihood.loglik, start), data, weights, inputs).maximize(start, 0.1, 60).params
    slope = found.get("price_slope", 1.0)
    if not slope > 0:
        raise InputError(
            "Choosers do not dislike the price, so utility has no value in money. Leave out price=, and put it "
            "in the formula."
        )
    in_money = {name: np.float64(default[name] / slope) for name in ("scale", "cost") if name in default}
    return default | in_money | {"beta": relabelled(default["beta"], found["beta"] / slope)}


def spread_starts(
    spec: Specification, first: dict[str, Fixed], count: int, seed: int, is_given: bool
) -> list[dict[str, Any]]:
    """Types that are alike are a saddle point, so each start sets them apart at random, at the same mean utility."""
    points = [{name: leaf.value.copy() for name, leaf in first.items()} for _ in range(count)]
    if "shift" not in first:
        return points[:1]
    matrix, rng = spec.utility["varying"].matrix, np.random.default_rng(seed)
    means, spreads = matrix.mean(axis=0), matrix.std(axis=0)
    for point in points[is_given:]:
        moves = rng.normal(size=point["shift"].shape) * point.get("scale", 1.0) / np.sqrt(len(means))
        moves /= np.where(spreads > 0, spreads, 1.0)[:, None]
        moves[spreads == 0] -= (means * (spreads > 0)) @ moves
        point["shift"] += moves * ~first["shift"].where
    return points


def _in_order(spec: Specification, params: dict[str, Any]) -> dict[str, Any]:
    """The types by their first varying slope, lowest first, if the model is symmetric in them."""
    design, varying, count = spec.utility["design"].matrix, spec.utility["varying"], spec.options.types
    own = varying.matrix
    if spec.options.outside is False:
        design, own = (x - x[spec.lists.first_of_chooser[spec.lists.chooser]] for x in (design, own))
    lengths = np.linalg.norm(design, axis=0)
    weights = np.linalg.solve(design.T @ design / np.outer(lengths, lengths), design.T @ own / lengths[:, None])
    weights /= lengths[:, None]
    if np.any(np.linalg.norm(own - design @ weights, axis=0) > 1e-6 * np.linalg.norm(own, axis=0)):
        return params
    shifts = np.pad(params["shift"], [(0, 0), (1, 0)])
    order = np.argsort(shifts[min(int(varying.names[0] == "Intercept"), len(shifts) - 1)], kind="stable")
    found = params | {
        "beta": params["beta"] + weights @ shifts[:, order[0]],
        "shift": shifts[:, order[1:]] - shifts[:, order[:1]],
    }
    return found | {
        name: np.r_[params[name][order], params[name][count:]]
        for name in ("type_share", "strategic", "stopping")
        if name in params
    }


@dataclass(frozen=True, eq=False)
class _Search:
    """By EM where the stops are predicted, and otherwise by climbing the likelihood."""

    spec: Specification
    start: dict[str, Any]
    stages: dict[str, Fit]
    weights: Any

    def renewed(self, params: Any) -> tuple[likelihood.RankingData, likelihood.EStep]:
        everything = params | {name: fit.params for name, fit in self.stages.items()}
        return self.spec.data, likelihood.for_each(likelihood.held, everything, self.spec.data)

    def maximizer(self, point: dict[str, Any]) -> Maximizer:
        problem = (
            (likelihood.round_loglik, self.renewed(point))
            if "stopping" in point
            else (likelihood.loglik, self.spec.data)
        )
        return Maximizer(Likelihood(problem[0], self.start), problem[1], self.weights, self.stages or None)

    def go(self, maximizer: Maximizer, point: dict[str, Any], tolerance: float, rounds: int) -> Maximum:
        if "stopping" not in point:
            return maximizer.maximize(point, tolerance, 5 * rounds)
        found = maximizer.alternate(point, self.renewed, tolerance, rounds)
        rows = np.asarray(self.renewed(found.params)[1].loglik)
        return found._replace(loglik=float(np.sum(rows if self.weights is None else rows * self.weights)))

    def from_best(
        self, maximizer: Maximizer, points: list[dict[str, Any]], checkpoint: PathLike | None, executor: Executor | None
    ) -> tuple[Maximum, np.ndarray]:
        """A short search from each point, if there are several, and a full one from the best. Also their values."""
        identity = np.hstack([*jax.tree.leaves(jax.tree.map(np.ravel, points)), maximizer.value(points[0])])
        with checkpointing(
            checkpoint, f"lists with {list(self.start)}", identity, Progress("Searching", unit="search")
        ) as record:
            numbers = range(len(points) if points[1:] else 0)
            wanted = [i for i in numbers if f"start {i}" not in record.stages]
            search = without_progress(lambda i: self.go(maximizer, points[i], *_SHORT))
            for i, found in executors.each(search, wanted, executor):
                record.save(f"start {i}", **found._asdict())
                record.progress.advance()
            short = [Maximum(**record.stages[f"start {i}"]) for i in numbers]
            values = np.nan_to_num([found.loglik for found in short], nan=-np.inf, neginf=-np.inf)
            if "best" not in record.stages:
                best = short[np.argmax(values)].params if short else points[0]
                record.save("best", **self.go(maximizer, best, *_FULL)._asdict())
            return Maximum(**record.stages["best"]), values


def em_equations(first: dict[str, Fixed]) -> tuple[np.ndarray, list[str]]:
    """The scores that EM sets to zero, and their names. Those of the types' shares sum to zero, so one is left out."""
    free = {name: 1.0 - leaf.where for name, leaf in first.items()}
    if "type_share" in free:
        free["type_share"][-1] = 0
    labels = np.array([f"{name} {k}" for name in sorted(free) for k in range(free[name].size)])
    at = np.flatnonzero(ravel_pytree(free)[0])
    return at, labels[at].tolist()


def uses_ccp(spec: Specification, method: str | None) -> bool:
    """Return whether the lists are fitted by conditional choice probabilities. A method that cannot work is refused."""
    method = method or ("exact" if _exact_work(spec) <= _CHEAP_EXACT_WORK else "ccp")
    is_ccp = bool(spec.options.strategic) and method == "ccp" and spec.lists.slots > 1
    if spec.options.strategic:
        _check_method(spec, "ccp" if is_ccp else "exact")
    return is_ccp


def first_values(
    spec: Specification, start: Any, fixed: Any, is_ccp: bool, weights: Any, stages: dict[str, Fit]
) -> dict[str, Fixed]:
    """Return the last stage's starting values, with the entries that are held."""
    if start is not None:
        start = {name: value for name, value in start.items() if name not in stages and (is_ccp or name != "stopping")}
    default, inputs = spec.start(is_ccp), dict(stages) or None
    is_plain = likelihood.is_plain(default, spec.data)
    if (not is_plain or "scale" in default) and "beta" not in (start or ()):
        default = _guess(spec, default, weights, inputs)
    first = starting_values(default, {}, start, fixed)
    if "type_share" in first and first["type_share"].where.any() and not first["type_share"].where.all():
        first["type_share"] = _partly_held_shares(first["type_share"], is_ccp)
    check_values({name: leaf.value for name, leaf in first.items()})
    return first


def estimate(
    spec: Specification,
    start: Any,
    fixed: Any,
    method: str | None,
    starts: Any,
    seed: int,
    sample: Sample,
    **search: Any,
) -> Fit:
    is_ccp = uses_ccp(spec, method)
    starts = (3 if spec.options.types > 1 and start is None else 1) if starts is None else starts
    check_size("starts", starts, MOST_STARTS)
    optimizer = search.pop("optimizer")
    executors.check_executor(search["executor"])
    start = None if start is None else spec.labels.aligned(start, "start")
    weights, options = sample
    stages = first_stages(spec, options)
    first, inputs = first_values(spec, start, fixed, is_ccp, weights, stages), dict(stages) or None
    is_plain = likelihood.is_plain(first, spec.data)
    space, remarks = constrained(first), _remarks(spec)
    if not is_plain:
        searching = _Search(spec, space, dict(stages), weights)
        points = spread_starts(spec, first, starts, seed, "shift" in (start or ()))
        maximizer = searching.maximizer(points[0])
        found, values = searching.from_best(maximizer, points, search.pop("checkpoint"), search["executor"])
        if len(values):
            remarks.append(f"Short searches from each start reached {listing((f'{x:,.1f}' for x in values), 12)}.")
        held = {name for name, leaf in first.items() if leaf.where.any()}
        may_reorder = "shift" in first and not held - {"cost", "scale"}
        space = maximizer.start_at(_in_order(spec, found.params) if may_reorder else found.params)
    if is_ccp:
        at, names = em_equations(first)
        fit = gmm(
            Moments(likelihood.em_moments, space, smoothness="smooth"),  # but for a chance at its floor of 1e-12
            space,
            (spec.data, jax.device_put(at)),
            1,
            moment_names=names,
            inputs=inputs,
            optimizer=optimizer or TrustRegion(tolerance=1e-4, max_steps=10),
            max_steps=search["max_steps"],
            **options,
        )
        remarks.append(f"EM took {found.steps} rounds, to a pseudo-log-likelihood of {found.loglik:,.3f}.")
        fit = replace(fit, method="ccp", moments=None, sensitivity=None)
    else:
        optimizer = optimizer or (TrustRegion() if is_plain else TrustRegion(tolerance=1e-4, max_steps=100))
        fit = fit_problem(
            Likelihood(likelihood.loglik, space, smoothness="smooth"),
            spec.data,
            inputs=inputs,
            optimizer=optimizer,
            **options,
            **search,
        )
    fit = replace(
        fit.with_description(_title(spec, is_ccp)),
        diagnostics=replace(
            fit.diagnostics,
            dropped={"choosers with missing values": spec.lists.dropped},
        ),
    )
    fit = fit.with_remarks(*remarks)
    return fit.with_input_params(stack(stages)) if stages else fit


def _remarks(spec: Specification) -> list[str]:
    lists, remarks = spec.lists.arrays, []
    if spec.options.outside is not False and not np.any(lists.active[:, 0] & (lists.chosen[:, 0] < 0)):
        remarks.append("No list is empty. If those who listed nothing were left out, the intercept is overstated.")
    return remarks


def _title(spec: Specification, is_ccp: bool) -> str:
    if spec.options.strategic:
        return f"Strategic lists, by {'conditional choice probabilities' if is_ccp else 'backward induction'}"
    return "Rank-ordered logit" + f" with {spec.options.types} latent types" * (spec.options.types > 1)
