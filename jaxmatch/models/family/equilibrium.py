"""The parents' equilibrium, and the distributions that follow from it (Brown and Flinn 2007, section 2)."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatch.errors import InputError, check_choice, check_count
from jaxmatch.models.family import chain
from jaxmatch.models.family.game import Game, Selection, play, select
from jaxmatch.numerics.batching import map_last_axis
from jaxmatch.numerics.guarded import is_known

LAWS = ("unilateral", "bilateral")
PAIRS = {"consumption_weight": ("father", "mother"), "marriage_shock_rate": ("up", "down")}
_BATCH = 64
_MOST_SEQUENCES = 200_000
# Each number's interval, and whether its lower and upper ends belong to it.
_RANGES = dict.fromkeys(
    ["incomes", "productivity", "discount_rate", "quality_spread", "marriage_spread"], (0, np.inf, False, False)
)
_RANGES |= dict.fromkeys(["consumption_weight", "curvature"], (0, 1, False, False))
_RANGES |= dict.fromkeys(
    ["setback_rate", "marriage_shock_rate", "independence_rate", "smoothing", "divorce_cost"], (0, np.inf, True, False)
)
_RANGES |= {"support": (0, 1, True, False), "custody": (0, 1, True, True)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Primitives:
    """Preferences and technology. Rates are per year.

    Attributes:
        consumption_weight: alpha, on log consumption against log quality. A pair is the father's, then the mother's.
        productivity: delta. Quality rises a level at the rate `delta * Phi(theta) * investment**nu`.
        curvature: nu.
        setback_rate: sigma, at which quality falls a level.
        marriage_shock_rate: gamma, at which the marriage's quality theta moves a level. A pair is up, then down.
        discount_rate: rho.
        independence_rate: eta, at which investment ends.
        quality_levels: T. The child's quality runs from 1 to T.
        marriage_levels: M. The levels have `Phi(theta)` at the middles of M equal parts of (0, 1).
    """

    consumption_weight: Any
    productivity: Any
    curvature: Any
    setback_rate: Any
    marriage_shock_rate: Any
    discount_rate: Any = 0.05
    independence_rate: Any = 0.06
    quality_levels: int = field(default=10, metadata={"static": True})
    marriage_levels: int = field(default=5, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equilibrium:
    """Parent 0 is the father. Phase 0 is while parents invest, and 1 after. Any axis of families comes first.

    Attributes:
        married_value: (parent, phase, T, M), given that the parents stay married until the next event.
        divorced_value: (parent, phase, T).
        married_investment: (parent, T, M), per year in units of income.
        divorced_investment: (parent, T).
        stay: (phase, T, M): the chance of staying married on reaching a state.
        converged: Whether the values solve the equations. If not, their derivatives and any distribution are NaN.
        settled: Whether this is the limit of damped iteration. Where that has none, it is another equilibrium.
    """

    married_value: Array
    divorced_value: Array
    married_investment: Array
    divorced_investment: Array
    stay: Array
    converged: Array
    settled: Array
    _events: chain.Events = field(repr=False)


def out_of_range(name: str, value: Any) -> Any:
    """A mask of the values that the model does not allow. It works on traced values too."""
    low, high, has_low, has_high = _RANGES[name]
    return ~((value >= low if has_low else value > low) & (value <= high if has_high else value < high))


def describe_range(name: str) -> str:
    low, high, has_low, has_high = _RANGES[name]
    return f"{'(['[has_low]}{low}, {high}{')]'[has_high]}"


def check_ranges(values: dict[str, Any]) -> None:
    """Refuse any number that is known, and not allowed."""
    for name, value in values.items():
        if name in _RANGES and is_known(value) and (bad := out_of_range(name, np.asarray(value, dtype=float))).any():
            raise InputError(f"{name} must lie in {describe_range(name)}, but has {np.asarray(value)[bad][0]}.")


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
    """The Markov-perfect equilibrium that damped iteration leads to, with derivatives of any order.

    Each number but the primitives may be an array with an entry per family, which is far quicker than `vmap`.

    Args:
        incomes: The father's and the mother's, in the units that `productivity` assumes: $2,500 in the paper.
        divorce_cost: The flow of utility that each parent loses while divorced.
        support: The share of the father's income that goes to the mother after divorce.
        custody: The father's share of the child's time after divorce.
        smoothing: A parent is for staying with chance `sigmoid((married - divorced value) / smoothing)`. Zero is the
            paper's rule, under which there may be no equilibrium.
        law: `"unilateral"`, where either parent can divorce, or `"bilateral"`, where both must agree.
    """
    check_choice("law", law, LAWS)
    if not isinstance(primitives, Primitives):
        raise InputError("primitives must be a family.Primitives. From a fit, use model.primitives(fit.params).")
    if not hasattr(incomes, "__len__") or len(incomes) != 2:
        raise InputError("incomes must be a pair: the father's, then the mother's. Each may be an array by family.")
    check_count("quality_levels", primitives.quality_levels, 2)
    check_count("marriage_levels", primitives.marriage_levels)
    common = {x.name: getattr(primitives, x.name) for x in fields(primitives) if not x.metadata}
    own = {"divorce_cost": divorce_cost, "support": support, "custody": custody, "smoothing": smoothing}
    for values in (common, own, *({"incomes": income} for income in incomes)):
        check_ranges(values)
    common = {name: _by_label(name, value) for name, value in common.items()}
    for name, value in common.items():
        if value.shape not in ((), (2,) if name in PAIRS else ()):
            raise InputError(f"{name} has shape {value.shape}. For primitives that differ by family, use jax.vmap.")
    arrays = [jnp.asarray(x, dtype=float) for x in (*incomes, *own.values())]
    if len({x.shape for x in arrays} - {()}) > 1:
        raise InputError(f"Arrays by family must have one shape, not {sorted({x.shape for x in arrays} - {()})}.")
    shape = max(x.shape for x in arrays)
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


def solved(game: Game, shape: tuple[int, ...]) -> Equilibrium:
    """With the families first, in this shape."""
    return jax.tree.map(lambda x: _families_first(x, shape), solve(game))


def _by_label(name: str, value: Any) -> Array:
    labels = PAIRS.get(name, ())
    is_labelled = hasattr(value, "keys") and set(value.keys()) == set(labels)
    return jnp.asarray([value[label] for label in labels] if is_labelled else value, dtype=float)


def spread(value: Array, is_pair: bool, count: int) -> Array:
    """A number or a pair, for each of `count` families."""
    return jnp.broadcast_to(jnp.reshape(value, (-1, 1)), (2, count)) if is_pair else jnp.broadcast_to(value, (count,))


def _families_first(x: Array, shape: tuple[int, ...]) -> Array:
    return jnp.moveaxis(x, -1, 0).reshape(shape + x.shape[:-1])


def is_allowed(game: Game) -> Array:
    masks = [
        out_of_range(name, getattr(game, name)).reshape(-1, len(game.support))
        for name in _RANGES
        if hasattr(game, name)
    ]
    return ~jnp.concatenate(masks).any(axis=0)


def solve(game: Game) -> Equilibrium:
    """With the families last."""
    return _played(game, select(game))


@jax.jit
def _played(game: Game, selection: Selection) -> Equilibrium:
    selection = selection._replace(converged=selection.converged & is_allowed(game))
    found = map_last_axis(lambda pair: play(*pair), (game, selection), _BATCH)
    settled = selection.settled & selection.converged
    return Equilibrium(*found[:4], found.events.stay, selection.converged, settled, found.events)  # type: ignore[call-arg]


def by_family(eq: Equilibrium, born: Any, ages: Any) -> tuple[chain.Events, Array, Array]:
    """The chain, the start (T, M, families) and the years before each age (ages, families), with families last."""
    if not isinstance(eq, Equilibrium):
        raise InputError("The first argument must be the result of family.equilibrium.")
    shape, cells = jnp.shape(eq.converged), eq.stay.shape[-2:]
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

    return map_last_axis(run, (events, born, spans), _BATCH)


def distribution(eq: Equilibrium, born: ArrayLike, age: Any) -> Array:
    """(T, 2): the probability of each quality with the parents married, and divorced. It is exact.

    Args:
        born: (T, M): the distribution of the child's and the marriage's quality at birth, before any divorce.
        age: In years. A rising list adds an axis before T. Families' own ages have shape (families, ages).
    """
    found = _marginals(*by_family(eq, born, age))
    return _families_first(found if np.ndim(age) else found[0], jnp.shape(eq.converged))


@jax.jit
def _joint(events: chain.Events, born: Array, spans: Array) -> Array:
    def run(part: tuple[chain.Events, Array, Array]) -> Array:
        first = chain.advance(part[0], chain.at_birth(*part[:2]), part[2][0], reversible=True)
        return chain.joint(part[0], first, part[2][1:], reversible=True)

    return map_last_axis(run, (events, born, spans), 8)


def joint_distribution(eq: Equilibrium, born: ArrayLike, ages: Any) -> Array:
    """(T, 2, T, 2, ...): the probability of every sequence of quality and divorce at a few ages. Likewise."""
    events, born, spans = by_family(eq, born, ages)
    if (2 * len(born)) ** len(spans) > _MOST_SEQUENCES:
        raise InputError(f"{len(spans)} ages have too many sequences to list. Use family.sequence_probability.")
    return _families_first(_joint(events, born, spans), jnp.shape(eq.converged))


@jax.jit
def _sequence(events: chain.Events, born: Array, spans: Array, seen: Array) -> Array:
    def run(part: tuple[chain.Events, Array, Array, Array]) -> Array:
        first = chain.advance(part[0], chain.at_birth(*part[:2]), part[2][0], reversible=True)
        return chain.probability(part[0], first, part[2][1:], part[3], reversible=True)

    return map_last_axis(run, (events, born, spans, seen), _BATCH)


def sequence_probability(eq: Equilibrium, born: ArrayLike, ages: Any, quality: Any, divorced: Any) -> Array:
    """The probability of one sequence of `quality` (1 to T) and `divorced`, at any number of ages. Likewise."""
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
    return _sequence(events, born, spans, 2 * (quality - 1) + divorced).reshape(shape)
