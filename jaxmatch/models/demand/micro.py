"""Micro moments: statistics from a survey of consumers, which the model is to match (Conlon and Gortmaker 2025)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, NamedTuple

from jaxmatch.errors import InputError, check_choice


class Key(NamedTuple):
    """The arguments of one call of `mean`: expressions whose product is averaged. None leaves a factor out."""

    agent: str | None = None
    first: str | None = None
    second: str | None = None


@dataclass(frozen=True, eq=False)
class MicroMoments:
    """Statistics from a survey of consumers, each with a JAX function that computes the statistic in the model.

    `demographic_mean`, `purchase_share` and `second_choice_mean` make the usual functions. A function of your own
    receives one argument, `mean`, which averages a product of up to three expressions over the people surveyed:

        mean(agent="age", first="minivan", second="minivan")

    `agent` is an expression in the agents' columns. `first` and `second` are expressions in the columns of the product
    that the person chooses first and second. A product's expression is zero for the outside good, so `first="1"` says
    whether a person buys at all. Expressions are run as Python code, as formulas are.

    Attributes:
        respondents: How many people answered the survey.
        moments: A dict from each statistic's name to a pair: its value in the survey, and its function.
        among: Who is surveyed, as arguments of `mean` whose product is a person's chance of being asked, up to scale.
            `{"first": "1"}` is a survey of buyers. The default is everyone, with each market counting equally.
        markets: The labels of the markets surveyed. The default is all markets.
        covariance: The sampling covariance of the survey's values, as a matrix or a DataFrame labelled by their names.
            The default is the covariance that the model implies for independent respondents.

    Examples:
        >>> from jaxmatch.models import demand
        >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
        >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
        >>> params = {"beta": np.array([-1.0])}  # a plain logit
        >>> def price_paid(mean):
        ...     return mean(first="prices") / mean(first="1")
        >>> survey = demand.MicroMoments(500, {"price paid": (2.5, price_paid)})
        >>> print(model.micro_values(params, survey).round(3))  # (0.2 * 2 + 0.3 * 3) / 0.5
        [2.6]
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
    """A ratio of two survey means. Unlike closures, equal ratios compare equal, so a second fit compiles nothing."""

    top: Key
    bottom: Key

    def __call__(self, mean: Callable[..., Any]) -> Any:
        return mean(**self.top._asdict()) / mean(**self.bottom._asdict())


def demographic_mean(agent: str, buyers_of: str = "1") -> Callable[..., Any]:
    """Return the function for a demographic's mean among the buyers of some products, for `MicroMoments`.

    Args:
        agent: An expression in the agents' columns, such as `"age"`.
        buyers_of: An expression in the products' columns that is 1 for the products of interest, such as `"minivan"`.
            The default is every product.

    Returns:
        A function to pair with the survey's value in `MicroMoments`.

    Examples:
        >>> from jaxmatch.models import demand
        >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
        >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
        >>> survey = demand.MicroMoments(1000, {"income of buyers": (0.3, demand.demographic_mean("income"))})
        >>> print(model.micro_values(truth, survey).round(2))  # buyers are richer than the mean of about zero
        [0.38]
    """
    return _Ratio(Key(agent, buyers_of), Key(None, buyers_of))


def purchase_share(of: str = "1", among: str | None = None) -> Callable[..., Any]:
    """Return the function for the share of a group of people who buy some products, for `MicroMoments`.

    Args:
        of: An expression in the products' columns that is 1 for the products of interest. The default is every product.
        among: An expression in the agents' columns that is 1 for the group, such as `"income > 50"`. The default is
            everyone surveyed.

    Returns:
        A function to pair with the survey's value in `MicroMoments`.

    Examples:
        >>> from jaxmatch.models import demand
        >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
        >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
        >>> params = {"beta": np.array([-1.0])}  # a plain logit
        >>> survey = demand.MicroMoments(1000, {"buys from 2": (0.28, demand.purchase_share(of="firm_ids == 2"))})
        >>> print(model.micro_values(params, survey).round(3))
        [0.3]
    """
    return _Ratio(Key(among, of), Key(among))


def second_choice_mean(second: str, buyers_of: str = "1") -> Callable[..., Any]:
    """Return the function for a mean over the second choices of the buyers of some products, for `MicroMoments`.

    Args:
        second: An expression in the columns of the product chosen second, such as a dummy. It counts as zero when the
            second choice is the outside good.
        buyers_of: An expression in the products' columns that is 1 for the first choices of interest. The default is
            every product.

    Returns:
        A function to pair with the survey's value in `MicroMoments`.

    Examples:
        >>> from jaxmatch.models import demand
        >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
        >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
        >>> params = {"beta": np.array([-1.0])}  # a plain logit
        >>> switches = demand.second_choice_mean("firm_ids == 2", buyers_of="firm_ids == 1")
        >>> survey = demand.MicroMoments(1000, {"from 1 to 2": (0.4, switches)})
        >>> print(model.micro_values(params, survey).round(3))  # 0.3 / (1 - 0.2)
        [0.375]
    """
    return _Ratio(Key(None, buyers_of, second), Key(None, buyers_of))
