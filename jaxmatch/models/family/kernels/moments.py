"""Moments of test scores and divorce, either the paper's or a user's, with exact or simulated expectations.

A feature is a function of one family's tests, such as its first score. A moment is a sum of features, each times a
number that is known for that family. Its residual is its value in the data less its expectation.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.models.family.kernels import chain
from jaxmatch.models.family.kernels.expectations import FamilyData, Params, at_first_test, expect
from jaxmatch.models.family.kernels.game import Strategies

# The features behind the paper's moments. A change in the score is from the first test to the second, and is split by
# whether the parents were divorced at both tests, married at both, or parted in between.
FEATURES = (
    "divorced",
    "married score",
    "divorced score",
    "square",
    "divorced change",
    "married change",
    "parting change",
)


class Tests(NamedTuple):
    """One family's tests, as your own function of moments receives them.

    See the argument `moments` of `Families.fit`. Each field is an array with one entry for each test.

    Attributes:
        age: The child's age in years.
        score: The middle of the band in which the score falls: 5, 15, ..., 95 with ten levels of quality.
        divorced: 1 if the parents had divorced by the test, and otherwise 0.
        taken: Whether the child took the test. A family with fewer tests than others is padded with copies of its last
            test, for which this is false.

    Examples:
        >>> from jaxmatch.models import family
        >>> def gain(tests, columns):
        ...     return {"gain": tests.score[-1] - tests.score[0]}
        >>> two = family.Tests(
        ...     age=np.array([5, 7]), score=np.array([45, 65]), divorced=np.zeros(2), taken=np.ones(2, dtype=bool)
        ... )
        >>> int(gain(two, {})["gain"])
        20
    """

    age: Array
    score: Array
    divorced: Array
    taken: Array


Features = Callable[[Tests, Mapping[str, Array]], Any]


class Draws(NamedTuple):
    """Simulated outcomes. Reweighting them by their exact probabilities makes their mean smooth in the parameters."""

    seen: Array  # (families, draws, tests)
    terms: Array  # (families, draws, features): (features - centre) / (number of draws * probability when drawn)
    centre: Array  # (families, features)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MomentData:
    """The families' arrays, with the definition of the moments. The first axis of each array is the family."""

    families: FamilyData
    traits: dict[str, Array]
    loadings: Array | None  # (families, moments, features), if the moments are not the features themselves
    draws: Draws | None
    features: Features = field(metadata={"static": True})


def _score(level: Any, levels: int) -> Array:
    return (level + 0.5) * (100 / levels)


def paper_features(tests: Tests, _: Any) -> Array:
    second = min(1, len(tests.age) - 1)
    score, change = tests.score[0], tests.score[second] - tests.score[0]
    before, after = tests.divorced[0], tests.divorced[second]
    first = [before, score * (1 - before), score * before, score**2]
    return jnp.stack([*first, change * before, change * (1 - after), change * (after - before)])


def evaluate(features: Features, levels: int, spans: Array, seen: Array, traits: Any) -> Array:
    """Return one family's features for one sequence of test outcomes."""
    taken = (spans > 0).at[0].set(True)
    found = features(Tests(jnp.cumsum(spans), _score(seen // 2, levels), (seen % 2).astype(float), taken), traits)
    return jnp.asarray(list(found.values()) if isinstance(found, Mapping) else found, dtype=float)


@jax.jit
def observed(data: MomentData, seen: Array) -> Array:
    """Return the features, with shape (families, features), of test outcomes that are shaped like the data's."""
    one = partial(evaluate, data.features, data.families.quality_levels)
    return jax.vmap(one)(data.families.spans, seen, data.traits)


def _paper_expectations(found: Strategies, start: Array, spans: Array) -> Array:
    """Return the expectation of `paper_features` for each family.

    It advances the chain between the two tests twice, where the joint distribution would need twenty advances.
    """
    events, first = found.events, at_first_test(found.events, start, spans)
    score = _score(np.arange(len(start))[:, None], len(start))
    married, divorced = jnp.moveaxis(first.outcomes(), 1, 0)
    moments = [x.sum(axis=0) for x in (divorced, score * married, score * divorced, score**2 * (married + divorced))]
    if len(spans) == 1:
        return jnp.pad(jnp.stack(moments), [(0, 3), (0, 0)])

    # The first pass follows the married. The second follows their first scores until they divorce, and the divorced.
    starts = [first._replace(divorced=0 * first.divorced), first._replace(married=score[None, :, None] * first.married)]

    def later(state: chain.State, leave: Array) -> Array:
        return chain.advance(events._replace(leave=leave), state, spans[1]).outcomes()

    mass, other = jax.vmap(later)(
        jax.tree.map(lambda *x: jnp.stack(x), *starts), jnp.stack([events.leave, 0 * events.leave])
    )
    before = other[:, 0].sum(axis=0)
    changes = [
        (score * other[:, 1]).sum(axis=0) - moments[2],
        (score * mass[:, 0]).sum(axis=0) - before,
        (score * mass[:, 1]).sum(axis=0) - (moments[1] - before),
    ]
    return jnp.stack(moments + changes)


@dataclass(frozen=True)
class _Enumerated:
    """Computes the expectation of any features by summing over every sequence of test outcomes."""

    features: Features

    def __call__(self, found: Strategies, start: Array, given: Any) -> Array:
        (spans, traits), levels = given, len(start)
        chances = chain.joint(found.events, at_first_test(found.events, start, spans), spans[1:])
        sequences: Any = np.indices((2 * levels,) * len(spans)).reshape(len(spans), -1).T
        one = jax.vmap(partial(evaluate, self.features, levels), (-1, None, -1), -1)
        values = jax.vmap(one, (None, 0, None))(spans, sequences, traits)
        is_possible = (sequences[:, 1:] % 2 >= sequences[:, :-1] % 2).all(axis=1)[:, None] & jnp.all(
            (sequences[:, 1:] == sequences[:, :-1])[:, :, None] | (spans[None, 1:] > 0), axis=1
        )
        return (jnp.where(is_possible[:, None], values, 0.0) * chances.reshape(len(sequences), 1, -1)).sum(axis=0)


def chances_of_draws(found: Strategies, start: Array, given: Any) -> Array:
    """Return the exact probability of each simulated history, with shape (draws, families)."""
    spans, seen = given[:2]
    first = at_first_test(found.events, start, spans)
    return jax.vmap(lambda one: chain.probability(found.events, first, spans[1:], one))(seen)


def _reweighted(found: Strategies, start: Array, given: Any) -> Array:
    return (chances_of_draws(found, start, given)[:, None] * given[2]).sum(axis=0)


def expected(params: Params, data: MomentData) -> tuple[Array, Array]:
    """Return the expected features, with shape (families, features), and whether each family was solved."""
    params, families = dict(params), data.families
    if data.draws is not None:
        excess, converged = expect(_reweighted, params, families, (families.spans, *data.draws[:2]))
        return data.draws.centre + excess, converged
    if data.features is paper_features:
        return expect(_paper_expectations, params, families, families.spans)
    return expect(_Enumerated(data.features), params, families, (families.spans, data.traits))


def loaded(features: Array, loadings: Array | None) -> Array:
    return features if loadings is None else (loadings * features[:, None]).sum(axis=2)


def residuals(params: Params, data: MomentData) -> tuple[Array, Array]:
    """Return each family's moments in the data less their expectations, and whether each family was solved."""
    means, converged = expected(params, data)
    return loaded(observed(data, data.families.seen) - means, data.loadings), converged
