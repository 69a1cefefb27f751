"""Micro moments: statistics from a survey of consumers, which the model is to match (Conlon and Gortmaker 2025)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, NamedTuple

from jaxmatch.errors import InputError, check_choice


class Key(NamedTuple):
    """The expressions whose product a survey averages. One that is None is left out."""

    agent: str | None = None
    first: str | None = None
    second: str | None = None


@dataclass(frozen=True, eq=False)
class MicroMoments:
    """A survey's statistics, each with a JAX function that computes it in the model.

    The function gets one argument, `mean`. Then `mean(agent="age", first="minivan")` is the model's mean, over the
    people surveyed, of an expression in the agents' columns times one in the columns of the product that they choose.
    `second=` adds one for their second choice. For the outside good a product's expression is zero, so `first="1"`
    says whether a person buys at all. Expressions are Python code, as in formulas.

    Attributes:
        respondents: How many people answered the survey.
        moments: By name, a pair of the survey's value and the function.
        among: Who is surveyed, as arguments of `mean` whose product is a person's chance of being asked, up to scale.
            `{"first": "1"}` is a survey of buyers. The default is everyone, with each market counting equally.
        markets: The labels of the markets surveyed. The default is all.
        covariance: Of the survey's values, as a matrix, or a DataFrame labelled by their names. The default is the one
            that the model implies for independent respondents.

    Example:
        >>> def age_of_buyers(mean):
        ...     return mean(agent="age", first="1") / mean(first="1")
        >>> list(demand.MicroMoments(500, {"age of buyers": (41.5, age_of_buyers)}).moments)
        ['age of buyers']
    """

    respondents: float
    moments: Mapping[str, tuple[float, Callable[..., Any]]]
    _: KW_ONLY
    among: Mapping[str, str] | None = None
    markets: Sequence[Any] | None = None
    covariance: Any = None

    def __post_init__(self) -> None:
        if not (isinstance(self.respondents, Real) and 0 < self.respondents < float("inf")):
            raise InputError(f"respondents must be the number of people in the survey, not {self.respondents!r}.")
        pairs = list(self.moments.values()) if isinstance(self.moments, Mapping) else []
        if not (pairs and all(isinstance(x, tuple | list) and len(x) == 2 and callable(x[1]) for x in pairs)):
            raise InputError(
                'moments must map names to pairs, such as {"age": (41.5, demand.demographic_mean("age"))}.'
            )
        for name in self.among or ():
            check_choice("Each key of among", name, Key._fields)


@dataclass(frozen=True)
class _Ratio:
    """Two that are made alike are equal, so a second fit compiles nothing."""

    top: Key
    bottom: Key

    def __call__(self, mean: Callable[..., Any]) -> Any:
        return mean(**self.top._asdict()) / mean(**self.bottom._asdict())


def demographic_mean(agent: str, buyers_of: str = "1") -> Callable[..., Any]:
    """Return the function for a demographic's mean among those who buy some products, for `MicroMoments`.

    Args:
        agent: An expression in the agents' columns.
        buyers_of: One in the products' columns that is 1 for those products. The default is every product.

    Example:
        `demand.demographic_mean("family_size", buyers_of="minivan")`
    """
    return _Ratio(Key(agent, buyers_of), Key(None, buyers_of))


def purchase_share(of: str = "1", among: str | None = None) -> Callable[..., Any]:
    """Return the function for the share of a group of people who buy some products, for `MicroMoments`.

    Args:
        of: An expression in the products' columns that is 1 for those products. The default is every product.
        among: One in the agents' columns that is 1 for the group. The default is everyone surveyed.

    Example:
        `demand.purchase_share(among="income > 50")`
    """
    return _Ratio(Key(among, of), Key(among))


def second_choice_mean(second: str, buyers_of: str = "1") -> Callable[..., Any]:
    """Return the function for a mean over the second choices of those who buy some products, for `MicroMoments`.

    Args:
        second: An expression in the products' columns, such as a dummy. It is zero for the outside good.
        buyers_of: One that is 1 for the products chosen first. The default is every product.

    Example:
        `demand.second_choice_mean("minivan", buyers_of="minivan")`
    """
    return _Ratio(Key(None, buyers_of, second), Key(None, buyers_of))
