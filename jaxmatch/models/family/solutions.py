"""The equilibrium at a user's own primitives and incomes, and the distributions that follow from it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.frames.alignment import by_label
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.limits import check_entries
from jaxmatch.models.family.kernels import chain
from jaxmatch.models.family.kernels.equilibrium import (
    BATCH,
    LAWS,
    PAIRS,
    Equilibrium,
    Primitives,
    check_levels,
    check_ranges,
    families_first,
    solved,
)
from jaxmatch.models.family.kernels.game import Game
from jaxmatch.numerics.axes import as_floats, matched, matching_labels
from jaxmatch.numerics.batching import map_last_axis
from jaxmatch.numerics.guarded import is_known

_MOST_SEQUENCES = 200_000
_PARENTS = ("father", "mother")


def equilibrium(
    primitives: Primitives,
    incomes: Any,
    divorce_cost: ArrayLike = 0.0,
    support: ArrayLike = 0.17,
    custody: ArrayLike = 0.2,
    smoothing: ArrayLike = 0.25,
    *,
    law: str = "unilateral",
) -> Equilibrium:
    """Solve the parents' game of investment and divorce for a Markov-perfect equilibrium.

    Where there are several equilibria, the result is the one that damped value iteration leads to. It has derivatives
    of any order.

    To solve many families at once, give arrays with an entry for each family as the incomes, `divorce_cost`, `support`,
    `custody` or `smoothing`. That is far quicker than `jax.vmap`. Series are matched by label to the first Series
    given, whose order the result has.

    Args:
        primitives: The preferences and technology, which all families share.
        incomes: The father's income and then the mother's, in the unit that `productivity` assumes, which is $2,500 a
            year in the paper. A Series, DataFrame or dict labels them `father` and `mother`, or `father_income` and
            `mother_income`.
        divorce_cost: The flow of utility that each parent loses while divorced.
        support: The share of the father's income that goes to the mother after a divorce.
        custody: The father's share of the child's time after a divorce.
        smoothing: The scale of the logit in the divorce rule. A parent wants to stay with the probability
            `sigmoid(surplus / smoothing)`, where the surplus is the value of marriage less the value of divorce. Zero
            gives the paper's sharp rule, under which there may be no equilibrium.
        law: `"unilateral"` if either parent can end the marriage, or `"bilateral"` if both must agree.

    Returns:
        The parents' values, investments and probabilities of staying married, in every state.

    Examples:
        After a divorce, only the mother invests in a child of the lowest quality.

        >>> from jaxmatch.models import family
        >>> primitives = family.Primitives(0.76, 0.27, 0.61, 0.056, 0.33)
        >>> eq = family.equilibrium(primitives, incomes=(9.2, 4.9))
        >>> father, mother = eq.divorced_investment[:, 0].tolist()
        >>> round(father, 2), round(mother, 2)
        (0.0, 0.92)
    """
    check_choice("law", law, LAWS)
    check_primitives(primitives)
    common = {x.name: _primitive(x.name, getattr(primitives, x.name)) for x in fields(primitives) if not x.metadata}
    own = {"divorce_cost": divorce_cost, "support": support, "custody": custody, "smoothing": smoothing}
    given = dict(zip(("the father's income", "the mother's income"), pair_of_incomes(incomes), strict=True)) | own
    found = list((given | matched(given, dict.fromkeys(given, "F"))).values())
    incomes, own = found[:2], dict(zip(own, found[2:], strict=True))
    check_ranges(common | own)
    for income in incomes:
        check_ranges({"incomes": income})
    for name, value in common.items():
        if value.shape not in ((), (2,) if name in PAIRS else ()):
            raise InputError(f"{name} has shape {value.shape}. For primitives that differ by family, use jax.vmap.")
    arrays = [jnp.asarray(x, dtype=float) for x in (*incomes, *own.values())]
    if len({x.shape for x in arrays} - {()}) > 1:
        raise InputError(f"Arrays by family must have one shape, not {sorted({x.shape for x in arrays} - {()})}.")
    shape = max(x.shape for x in arrays)
    check_levels(primitives.quality_levels, primitives.marriage_levels, math.prod(shape))
    father, mother, *rest = (jnp.broadcast_to(x, shape).ravel() for x in arrays)
    game = Game(
        jnp.stack([father, mother]),
        **{name: spread(value, name in PAIRS, len(father)) for name, value in common.items()},
        **dict(zip(own, rest, strict=True)),
        bilateral=jnp.full(len(father), law == "bilateral"),
        quality_levels=primitives.quality_levels,
        marriage_levels=primitives.marriage_levels,
    )
    return solved(game, shape)


def check_primitives(primitives: Any) -> None:
    """Refuse anything but `Primitives`, such as a fit."""
    if not isinstance(primitives, Primitives):
        raise InputError("primitives must be a family.Primitives. From a fit, use model.primitives(fit).")


def pair_of_incomes(incomes: Any) -> tuple[Any, Any]:
    """Return the father's incomes and the mother's, from a pair or by their labels."""
    incomes = to_pandas(incomes)
    if isinstance(incomes, Mapping | pd.DataFrame) or (
        isinstance(incomes, pd.Series) and list(incomes.index) != [0, 1]
    ):
        for father, mother in (_PARENTS, ("father_income", "mother_income")):
            if father in incomes and mother in incomes:
                return incomes[father], incomes[mother]
        raise InputError(
            f"incomes has the labels {listing(incomes.keys())}. Label them father and mother, or pass a plain pair "
            "with the father's first."
        )
    if not hasattr(incomes, "__len__") or len(incomes) != 2:
        raise InputError("incomes must be a pair: the father's, then the mother's. Each may be an array by family.")
    father, mother = incomes
    return father, mother


def _primitive(name: str, value: Any) -> Array:
    """Return one of the primitives as an array. A pair in a Series or a dict is read by its labels."""
    if name in PAIRS and isinstance(value, Mapping):
        if set(value) != set(PAIRS[name]):
            raise InputError(f"{name} must have the labels {listing(PAIRS[name])}, not {listing(value)}.")
        value = [value[label] for label in PAIRS[name]]
    return jnp.asarray(by_label(name, value, PAIRS.get(name), of="two entries"), dtype=float)


def spread(value: Array, is_pair: bool, count: int) -> Array:
    """Repeat a number, or a pair of numbers, for each of `count` families along a last axis."""
    return jnp.broadcast_to(jnp.reshape(value, (-1, 1)), (2, count)) if is_pair else jnp.broadcast_to(value, (count,))


def by_family(eq: Equilibrium, born: Any, ages: Any) -> tuple[chain.Events, Array, Array]:
    """Check the arguments of a distribution, and return them as arrays whose last axis is the family.

    The results are the rates of the Markov chain's events, the distribution at birth with shape (T, M, families), and
    the years since the previous age with shape (ages, families).
    """
    if not isinstance(eq, Equilibrium):
        raise InputError("The first argument must be the result of family.equilibrium.")
    shape, cells = jnp.shape(eq.converged), eq.stay.shape[-2:]
    born = by_label("born", to_pandas(born), *(range(1, count + 1) for count in cells), of="levels, counted from 1,")
    born = as_floats("born", born) if isinstance(born, pd.DataFrame) else born
    born, ages = jnp.asarray(born, dtype=float), jnp.asarray(ages, dtype=float)
    if born.shape not in (cells, shape + cells):
        raise InputError(f"born must have shape {cells}, by quality and the marriage's level, not {born.shape}.")
    if not ages.size or ages.shape[:-1] not in ((), shape):
        raise InputError(f"Give one age, a list of them, or a list for each family, not shape {ages.shape}.")
    if is_known(born) and not (np.all(np.asarray(born) >= 0) and np.allclose(np.sum(np.asarray(born), (-2, -1)), 1)):
        raise InputError("born must hold probabilities that sum to one. Divide it by its sum.")
    ages = ages.reshape(ages.shape or (1,))
    spans = jnp.diff(ages, prepend=0.0)
    if is_known(spans) and not np.all(np.isfinite(np.asarray(spans)) & (np.asarray(spans) >= 0)):
        raise InputError("Ages must be finite, zero or more, and in rising order. Sort them.")
    sizes = {"families": math.prod(shape), "ages": spans.shape[-1], "outcomes": 2 * cells[0]}
    check_entries(sizes, "Ask for fewer ages.")
    born = jnp.broadcast_to(born, shape + cells) * jnp.where(eq.converged, 1.0, jnp.nan)[..., None, None]
    arrays = eq._events, born, jnp.broadcast_to(spans, shape + spans.shape[-1:])
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, *x.shape[len(shape) :]), 0, -1), arrays)


@jax.jit
def _marginals(events: chain.Events, born: Array, spans: Array) -> Array:
    def run(part: tuple[chain.Events, Array, Array]) -> Array:
        def step(state: chain.State, span: Array) -> tuple[chain.State, Array]:
            state = chain.advance(part[0], state, span, reversible=True)
            return state, state.outcomes()

        return lax.scan(step, chain.at_birth(*part[:2]), part[2])[1]

    return map_last_axis(run, (events, born, spans), BATCH)


def distribution(eq: Equilibrium, born: ArrayLike, age: Any) -> Array:
    """Return the exact distribution of the child's quality and the parents' marital state at an age.

    Args:
        eq: The result of `family.equilibrium`.
        born: The probability of each level of the child's quality (T rows) and of the marriage's quality (M columns) at
            birth, before any divorce. A DataFrame labels its rows 1 to T and its columns 1 to M, or has no labels. An
            array may have a first axis of families.
        age: The child's age in years, or a rising list of ages. To give each family its own ages, pass an array of
            shape (families, ages).

    Returns:
        Probabilities of shape (T, 2), with a row for each quality and the columns married and divorced. A list of ages
        adds an axis before those two, and any axis of families comes first.

    Examples:
        The probabilities that the parents are married, and divorced, when the child is 5.6 years old:

        >>> from jaxmatch.models import family
        >>> primitives = family.Primitives(0.76, 0.27, 0.61, 0.056, 0.33)
        >>> eq = family.equilibrium(primitives, incomes=(9.2, 4.9))
        >>> born = np.full((10, 5), 1 / 50)  # every pair of qualities is equally likely at birth
        >>> np.asarray(family.distribution(eq, born, age=5.6)).sum(axis=0).round(2).tolist()
        [0.49, 0.51]
    """
    found = _marginals(*by_family(eq, born, age))
    return families_first(found if np.ndim(age) else found[0], jnp.shape(eq.converged))


@jax.jit
def _joint(events: chain.Events, born: Array, spans: Array) -> Array:
    def run(part: tuple[chain.Events, Array, Array]) -> Array:
        first = chain.advance(part[0], chain.at_birth(*part[:2]), part[2][0], reversible=True)
        return chain.joint(part[0], first, part[2][1:], reversible=True)

    return map_last_axis(run, (events, born, spans), 8)


def joint_distribution(eq: Equilibrium, born: ArrayLike, ages: Any) -> Array:
    """Return the exact joint distribution of quality and divorce at a few ages.

    The result grows twentyfold with each age, at ten levels of quality. For many ages, use `sequence_probability`.

    Args:
        eq: The result of `family.equilibrium`.
        born: The probability of each level of the child's quality (T rows) and of the marriage's quality (M columns) at
            birth, before any divorce.
        ages: A rising list of ages in years, or an array of shape (families, ages).

    Returns:
        Probabilities of shape (T, 2, T, 2, ...), with a pair of axes for each age: the child's quality, and then
        married or divorced. Any axis of families comes first.

    Examples:
        The rows are the marital state at the first age and the columns at the second. Nobody remarries.

        >>> from jaxmatch.models import family
        >>> primitives = family.Primitives(0.76, 0.27, 0.61, 0.056, 0.33)
        >>> eq = family.equilibrium(primitives, incomes=(9.2, 4.9))
        >>> born = np.full((10, 5), 1 / 50)  # every pair of qualities is equally likely at birth
        >>> joint = family.joint_distribution(eq, born, ages=[5.6, 7.5])
        >>> np.asarray(joint).sum(axis=(0, 2)).round(2).tolist()
        [[0.44, 0.05], [0.0, 0.51]]
    """
    events, born, spans = by_family(eq, born, ages)
    if (2 * len(born)) ** len(spans) > _MOST_SEQUENCES:
        raise InputError(f"{len(spans)} ages have too many sequences to list. Use family.sequence_probability.")
    check_entries({"families": born.shape[-1], "sequences": (2 * len(born)) ** len(spans)}, "Ask for fewer ages.")
    return families_first(_joint(events, born, spans), jnp.shape(eq.converged))


@jax.jit
def _sequence(events: chain.Events, born: Array, spans: Array, seen: Array) -> Array:
    def run(part: tuple[chain.Events, Array, Array, Array]) -> Array:
        first = chain.advance(part[0], chain.at_birth(*part[:2]), part[2][0], reversible=True)
        return chain.probability(part[0], first, part[2][1:], part[3], reversible=True)

    return map_last_axis(run, (events, born, spans, seen), BATCH)


@matching_labels(ages="FA", quality="FA", divorced="FA")
def sequence_probability(eq: Equilibrium, born: ArrayLike, ages: Any, quality: Any, divorced: Any) -> Array:
    """Return the exact probability of one sequence of qualities and marital states, at any number of ages.

    Args:
        eq: The result of `family.equilibrium`.
        born: The probability of each level of the child's quality (T rows) and of the marriage's quality (M columns) at
            birth, before any divorce.
        ages: A rising list of ages in years, or an array of shape (families, ages).
        quality: The child's quality at each age, from 1 to T. It too may have a first axis of families.
        divorced: 1 at each age by which the parents have divorced, and otherwise 0.

    Returns:
        The probability, or one for each family.

    Examples:
        The probability that quality is 4 at age 5.6 and 5 at age 7.5, with the parents still married:

        >>> from jaxmatch.models import family
        >>> primitives = family.Primitives(0.76, 0.27, 0.61, 0.056, 0.33)
        >>> eq = family.equilibrium(primitives, incomes=(9.2, 4.9))
        >>> born = np.full((10, 5), 1 / 50)  # every pair of qualities is equally likely at birth
        >>> chance = family.sequence_probability(eq, born, ages=[5.6, 7.5], quality=[4, 5], divorced=[0, 0])
        >>> round(float(chance), 4)
        0.0073
    """
    events, born, spans = by_family(eq, born, ages)
    quality, divorced, shape = jnp.asarray(quality), jnp.asarray(divorced), jnp.shape(eq.converged)
    if not {quality.shape, divorced.shape} <= {(len(spans),), (*shape, len(spans))}:
        raise InputError(f"quality and divorced need an entry for each of the {len(spans)} ages.")
    if is_known(quality, divorced) and not (
        np.isin(quality, 1 + np.arange(len(born))).all() and np.isin(divorced, (0, 1)).all()
    ):
        raise InputError(f"quality must hold whole numbers from 1 to {len(born)}, and divorced 0 or 1.")
    quality, divorced = (
        jnp.broadcast_to(x, (*shape, len(spans))).reshape(-1, len(spans)).T for x in (quality, divorced)
    )
    return _sequence(events, born, spans, 2 * (quality.astype(int) - 1) + divorced.astype(int)).reshape(shape)
