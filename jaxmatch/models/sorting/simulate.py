"""A simulated census, and the design of the Monte Carlo study of proxy IV in Caetano (2016, Appendix B)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.inference import Estimates, align_known_params
from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.models.sorting.kernels.choice import choice_shares
from jaxmatch.numerics.solvers import Solution, fixed_point
from jaxmatch.report.convergence import marks_unconverged

# The paper's group sizes and percentages who moved (Tables 2 and 3): parents by the oldest child's age, and then
# non-parents by the age of the household's head.
_GROUPS = np.r_[0:20, 31:51]
_SIZES = [1802, 3109, 3968, 4477, 4546, 5015, 4516, 5078, 5258, 5344, 6098, 6127, 6386, 7285, 7018, 8179, 8719, 9853]
_SIZES += [10481, 6039, 1319, 1161, 1103, 1158, 1083, 1098, 1031, 1048, 1073, 1107, 1176, 1211, 1119, 1255, 1280, 1351]
_SIZES += [1484, 1542, 1776, 1806]
_MOVED = [37, 33, 31, 27, 25, 24, 21, 19, 16, 16, 16, 14, 15, 15, 11, 11, 10, 8, 6, 7]
_MOVED += [35, 30, 23, 24, 23, 20, 21, 21, 19, 18, 14, 16, 15, 13, 11, 13, 12, 11, 11, 10]
_YOUNGER_SIBLINGS = [1.02, 1.07, 1.16, 1.21, 1.22, 1.25, 1.25, 1.28, 1.21, 1.21, 1.18, 1.14, 1.12]  # at ages 6 to 18
# The paper's means and standard deviations of quality and rent (Table 1), and its willingness to pay by grade, in
# percent of rent for 5% more quality (Table 4, column VI).
_QUALITY, _RENT = (1387, 223), (544, 212)
_PERCENT = np.array([10.58, 14.25, 10.26, 12.80, 9.88, 9.97, 7.98, 6.36, 5.30, 11.80, 13.93, 11.35, 14.20])
_TRUTH = {"willingness_to_pay": _PERCENT / 5 * _RENT[0] / _QUALITY[0], "price": np.full(13, -0.25 / _RENT[1])}
_MOST_HOUSEHOLDS, _MOST_PROXIES = 10**15, 1_000

# No band of instruments is next in age to a band of proxies or to a target, so they share no sampling error.
SIMULATED_BANDS: dict[str, Any] = {
    "proxies": (range(2), range(31, 35), range(41, 45)),
    "instruments": (range(3, 5), range(36, 40), range(46, 50)),
}
# Options of `Sorting.fit` for the six columns of the paper's main table of estimates (Table 4).
SPECIFICATIONS: dict[str, dict[str, Any]] = {
    "I": {},
    "II": {"controls": "income + college + owners"},
    "III": {"proxies": (34,), "instruments": (36, 37, 38)},
    "IV": {"proxies": (34, 4), "instruments": (36, 37, 38, 1, 3)},
    "V": {"proxies": (34, 41, 4), "instruments": (36, 37, 38, 42, 43, 44, 1, 3)},
    "VI": {"proxies": (34, 41, 2, 4), "instruments": (36, 37, 38, 42, 43, 44, 0, 1, 3, 5)},
}


def _places(rng: np.random.Generator, count: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the table of neighbourhoods, and three amenities that it lacks.

    The first amenity appeals to everyone, the second to families with young children, and the third to older people.
    Families who seldom move crowd into any place with a small advantage, so the amenities are bounded, and many
    neighbourhoods are near the top of the first.
    """
    uniform, own = rng.random((5, count)), rng.normal(size=(3, count))
    even = np.sqrt(12) * (uniform - 0.5)
    hidden = np.vstack([np.sqrt(45 / 4) * (1 / 3 - uniform[0] ** 2), even[1:3]])
    quality = np.array([0.5, 0.2, 0.1]) @ hidden + 0.84 * even[3]
    rent = (np.array([0.2, 0.15, 0.15]) @ hidden + 0.5 * quality + 0.6 * even[4]) / 0.92
    spread = np.sqrt(np.log(1 + (_RENT[1] / _RENT[0]) ** 2))
    income, college, owners = np.array([[0.7, 0.1, 0.1], [0.6, 0.3, 0.0], [0.3, 0.3, 0.5]]) @ hidden + 0.72 * own
    table = {
        "neighborhood": np.arange(1, count + 1),
        "quality": np.maximum(_QUALITY[0] + _QUALITY[1] * quality, 200).round(),
        "rent": (_RENT[0] * np.exp(spread * rent - spread**2 / 2)).round(),
        "income": (65_127 * np.exp(0.36 * income - 0.065)).round(),
        "college": np.clip(0.28 + 0.17 * college, 0, 1).round(3),
        "owners": np.clip(0.80 + 0.15 * owners, 0, 1).round(3),
    }
    return pd.DataFrame(table), hidden


def _tastes() -> np.ndarray:
    """Return the groups' tastes for the three hidden amenities, set to give about the paper's R-squared."""
    is_parent, age = _GROUPS < 20, np.where(_GROUPS < 20, _GROUPS + 31, _GROUPS)
    general = np.where(is_parent, np.where(_GROUPS < 6, 0.8, 0.35), 1.0)
    return np.column_stack([general, is_parent * 0.35 * np.exp(-_GROUPS / 5), 0.03 * (age - 38)])


def _family_structure() -> tuple[np.ndarray, np.ndarray]:
    """Return the groups' transition matrix, and the mean number of children by target and grade.

    The probability of a younger sibling falls geometrically with the gap in age.
    """
    transition = np.eye(len(_GROUPS), k=1) * (np.diff(_GROUPS, append=0) == 1)[:, None]
    birth = np.where(_GROUPS > 30, np.maximum(0.009 * (41 - _GROUPS), 0), 0)
    transition = transition * (1 - birth)[:, None] + np.outer(birth, _GROUPS == 0)
    gap = np.subtract.outer(np.arange(13), np.arange(13))
    return transition, np.eye(13) + np.array(_YOUNGER_SIBLINGS)[:, None] * (gap > 1) * 0.25 * 0.75 ** (gap - 2.0)


@jax.jit
def _solve(flow: Any, transition: Any, is_stationary: Any) -> Solution:
    """Solve for the values, the moving costs and the logs of last year's shares.

    Values come from backward induction, and last year's shares from following cohorts forwards. The moving costs are
    those that give the paper's moving rates. Each of the three depends on the others, so they are iterated together.
    """
    moved, arrivals = np.array(_MOVED) / 100, (transition * np.array(_SIZES)[:, None]).T
    expected = transition + jnp.diag(~transition.any(axis=1))  # the oldest expect to stay as they are

    def update(state: Any, _: Any) -> Any:
        value, cost, log_origin = state
        stayers, movers = choice_shares(value, cost, jnp.exp(log_origin))
        steady, earlier = jnp.add(*choice_shares(value, cost)), arrivals @ (stayers + movers)
        origin = jnp.where(is_stationary | ~arrivals.any(axis=1, keepdims=True), steady, earlier)
        moving = cost + jax.nn.logsumexp(value, axis=1)  # the worth of paying the cost and taking the best destination
        best = jax.nn.logsumexp(jnp.stack(jnp.broadcast_arrays(value, moving[:, None])), axis=0)  # or else staying
        value = jax.nn.log_softmax(flow + 0.95 * expected @ best, axis=1)
        return value, cost + jnp.log(moved / movers.sum(axis=1)) / 2, jax.nn.log_softmax(jnp.log(origin), axis=1)

    even = jnp.full(flow.shape, -np.log(flow.shape[1]))
    return fixed_point(
        update, (even, even[:, 0] + np.log(moved), even), method="iterate", max_steps=20_000, damping=0.5
    )


@marks_unconverged
def simulate(
    seed: int = 0,
    *,
    neighborhoods: int = 345,
    households: float = 153_102,
    origins: str = "cohorts",
    population: bool = False,
    params: Estimates | Mapping[str, Any] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame, dict[str, np.ndarray]]:
    """Simulate a census of families who choose neighbourhoods, by default at the size of Caetano (2016).

    Groups 0 to 19 are parents, by the age of their oldest child, and groups 31 to 50 are non-parents, by the age of the
    household's head. Group sizes, moving rates, quality, rents and willingness to pay follow the paper's tables. Each
    family solves its own dynamic problem of staying or moving.

    Args:
        seed: The seed of all random draws.
        neighborhoods: The number of neighbourhoods.
        households: The number of households, at least 4,000.
        origins: Where each group lived last year: `"cohorts"`, where the groups one year younger live now, or
            `"stationary"`, where the group itself lives now. The table of households has these shares as `origin`.
        population: Whether the counts and shares are their expectations, with no sampling error.
        params: A fit, or a dict, that replaces the true `"willingness_to_pay"` or `"price"`.

    Returns:
        The tables of households, neighbourhoods, transitions and children that `Sorting` takes, and a dict of true
        values. That dict has `"willingness_to_pay"` by grade, `"price"` by target, and step 1's `"value"`,
        `"moving_cost"` and `"flow_utility"`, whose first axis is the group.

    Examples:
        >>> from jaxmatch.models import sorting
        >>> households, neighborhoods, transitions, children, truth = sorting.simulate(seed=0)
        >>> households.columns.tolist(), len(neighborhoods)
        (['group', 'neighborhood', 'stayers', 'movers', 'origin'], 345)
        >>> truth["willingness_to_pay"][:3].round(2).tolist()
        [0.83, 1.12, 0.8]
    """
    check_size("neighborhoods", neighborhoods, MOST_ROWS // len(_GROUPS), 10)
    check_choice("origins", origins, ("cohorts", "stationary"))
    if households > _MOST_HOUSEHOLDS:
        raise InputError(f"households is {households:,}, and the limit is {_MOST_HOUSEHOLDS:,}. Use a smaller number.")
    like = {"willingness_to_pay": pd.Series(0.0, range(13)), "price": pd.Series(0.0, _GROUPS[6:19])}
    given = dict(align_known_params({} if params is None else params, like))
    if isinstance(params, Estimates):  # whose other parameters have no true values here
        given = {name: x for name, x in given.items() if name not in ("proxy", "controls")}
    truth = {name: np.asarray(x, dtype=float) for name, x in (_TRUTH | given).items()}
    if {name: x.shape for name, x in truth.items()} != dict.fromkeys(_TRUTH, (13,)) or not households >= 4000:
        raise InputError(
            f"params may hold 13 numbers for each of {listing(_TRUTH)}, and households must be 4,000 or more."
        )
    rng, (transition, children) = np.random.default_rng(seed), _family_structure()
    table, hidden = _places(rng, neighborhoods)
    price, quality = np.full(len(_GROUPS), truth["price"][0]), np.zeros(len(_GROUPS))
    price[6:19], quality[6:19] = truth["price"], -truth["price"] * (children @ truth["willingness_to_pay"])
    flow = np.outer(quality, table["quality"]) + np.outer(price, table["rent"]) + _tastes() @ hidden
    flow += 0.02 * rng.normal(size=flow.shape)
    solution = _solve(flow, transition, origins == "stationary")
    if not solution.converged:
        raise InputError("No values give these flow utilities. Bring params nearer to the defaults.")
    value, cost, origin = jax.device_get(solution.value)
    origin = np.exp(origin)

    shares, sizes = (
        np.hstack(choice_shares(value, cost, origin)),
        np.round(np.array(_SIZES) * households / sum(_SIZES)).astype(int),
    )
    counts = (
        shares * sizes[:, None] if population else rng.multinomial(sizes, shares / shares.sum(axis=1, keepdims=True))
    )
    if not population:
        for unlived in np.flatnonzero(
            ~counts.reshape(-1, neighborhoods).any(axis=0)
        ):  # move a household to each empty place
            counts.flat[counts.argmax()] -= 1
            counts[sizes.argmax(), neighborhoods + unlived] += 1
        transition = rng.multinomial(sizes, transition) / sizes[:, None] * transition.any(axis=1, keepdims=True)
        children = rng.binomial(sizes[6:19, None], children) / sizes[6:19, None]
    group, place = np.indices(flow.shape).reshape(2, -1)
    columns = {
        "stayers": counts[:, :neighborhoods].ravel(),
        "movers": counts[:, neighborhoods:].ravel(),
        "origin": origin.ravel(),
    }
    (now, later), (target, grade) = np.nonzero(transition), np.nonzero(children)
    return (
        pd.DataFrame({"group": _GROUPS[group], "neighborhood": place + 1, **columns}),
        table,
        pd.DataFrame({"group": _GROUPS[now], "next_group": _GROUPS[later], "probability": transition[now, later]}),
        pd.DataFrame({"group": target + 6, "grade": grade, "children": children[target, grade]}),
        truth | {"value": value, "moving_cost": cost, "flow_utility": flow},
    )


def simulate_utilities(
    seed: int = 0,
    *,
    neighborhoods: int = 345,
    proxies: int = 1,
    violation: float = 0.0,
    violation_by: str = "group",
    proxy_quality: float = 0.0,
    proxy_price: float = -1.0,
    proxy_amenity: float = 10.0,
    amenity_spread: float = 1.0,
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Simulate a table of mean utilities for `proxy_iv`, as in the Monte Carlo study of Caetano (2016, Appendix B).

    Each group's utility is linear in quality, rent and one unobserved amenity, which are correlated. There is one
    target, whose true tastes are 1 for quality and -1 for rent. There are three more instruments than proxies.

    Args:
        seed: The seed of all random draws.
        neighborhoods: The number of rows.
        proxies: The number of proxy groups.
        violation: The largest weight on a second unobserved amenity, which one proxy cannot absorb. The weights are
            uniform between zero and this number.
        violation_by: Whether a weight is drawn for each `"group"`, or for each `"cell"` (a group in a neighbourhood),
            as the paper prints it. Only the first gives the paper's finding that more proxies lower the bias.
        proxy_quality: The proxies' taste for quality, which the estimator assumes is zero.
        proxy_price: The proxies' taste for rent, which the estimator assumes is the target's, -1.
        proxy_amenity: The first proxy's taste for the unobserved amenity.
        amenity_spread: How much the taste for that amenity rises across the proxies, and across the instruments.

    Returns:
        The table, which includes the unobserved `amenity`, and a dict of its `targets`, `proxies` and `instruments` to
        pass to `proxy_iv`.

    Examples:
        >>> from jaxmatch.models import sorting
        >>> table, roles = sorting.simulate_utilities(seed=0, proxies=2)
        >>> roles["proxies"], len(roles["instruments"]), len(table)
        (['proxy 1', 'proxy 2'], 5, 345)
    """
    check_size("neighborhoods", neighborhoods, MOST_ROWS, 10)
    check_size("proxies", proxies, _MOST_PROXIES)
    check_size("neighborhoods times proxies", int(neighborhoods) * int(proxies), MOST_ROWS)
    check_choice("violation_by", violation_by, ("group", "cell"))
    rng = np.random.default_rng(seed)
    *amenities, second = 1 + np.sqrt(0.5) * (rng.normal(size=neighborhoods) + rng.normal(size=(4, neighborhoods)))
    tastes = {"target": (1.0, -1.0, 1.0)}
    tastes |= {
        f"proxy {i + 1}": (proxy_quality, proxy_price, proxy_amenity + amenity_spread * i / proxies)
        for i in range(proxies)
    }
    steps = np.arange(proxies + 3) / (proxies + 3)
    tastes |= {f"instrument {i + 1}": (1 + step, 1 + step, 1 + amenity_spread * step) for i, step in enumerate(steps)}
    shape = len(tastes), neighborhoods
    weights = rng.random(shape)[:, : 1 if violation_by == "group" else None]
    utilities = np.array(list(tastes.values())) @ amenities + violation * weights * second + rng.normal(size=shape)
    table = pd.DataFrame(np.vstack([amenities, utilities]).T, columns=["quality", "rent", "amenity", *tastes])
    names = list(tastes)
    return table, {"targets": names[:1], "proxies": names[1 : 1 + proxies], "instruments": names[1 + proxies :]}
