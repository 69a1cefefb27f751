"""Simulated foster care at the size and estimates of Robinson-Cortés (2019)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import numbers, require_columns
from jaxmatch.frames.files import as_table
from jaxmatch.inference import Estimates, align_known_params
from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.models.duration.simulate import draw_times
from jaxmatch.models.placement.data import REASONS
from jaxmatch.models.placement.kernels.payoffs import prospects
from jaxmatch.report.convergence import marks_unconverged

_MOST_TRIES = 5
SIMULATED_FORMULA = "age * home_type + distance + no_school"
_HOME_TYPES, _CHILD_TYPES = ("relative", "county", "agency", "group"), ("under 8", "8 or over")
_AGES = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1), (0, 0.2037, 2.916, 8.485, 14.54, 17.35, 17.99)  # the paper's quantiles
_LARGEST_DRAWN = 18
_MOST_REGIONS, _MOST_DAYS = 100_000, 100_000

# The paper gives only the marginal distributions of its covariates. Their joint distribution is chosen so that the
# placements reproduce its summary statistics (Table 1), and is no finding. Every fifth office serves mostly teenagers,
# and has most of the group homes.
_AGE_RANKS = {"relative": (4.5, 1.9), "teen office": (16.0, 3.0), "other office": (1.0, 2.6)}  # Beta distributions
_GROUP_SHARES = {"teen office": 0.9, "other office": 0.02}  # of the homes that are not relatives'
_COUNTY_SHARE = 0.08567 / (0.08567 + 0.4258)  # of the homes that are neither relatives' nor group homes
_MILES = {"school": 3.0, "relative": 8.0, "other home": 38.0}  # typical distances from the office
_SKEW = 1.5  # offices' arrivals rise with this power of their number
_LONG_QUEUE = 100.0  # every tenth office has so many times the others' spare children

# The paper's estimates of the hazards, preferences and tastes (Tables 2, 5 and 6). The rows of beta follow the
# formula's columns. We read its preferences as having the horizon in years. The simulated tables have it in days, which
# moves each mu. Only differences in mu matter, so emancipation's is subtracted.
_PHI_BAR = np.array([0.3093, -0.1179, 0.009985])
_MU = np.array([-2.908, 2.449, -2.057]) - _PHI_BAR * np.log(365.25)
_TRUTH: dict[str, Any] = {
    "beta": np.transpose(
        [
            [-8.996, 0.09872, 2.217, 2.983, -2.077, 0.02052, 0.9007, -0.02272, -0.07878, 0.2569],
            [-6.082, -0.01615, -0.02375, 0.4547, -1.987, -0.006059, 0.1222, 0.01804, -0.01007, 0.1419],
        ]
    ),
    "shape": [1.091, 0.9665],
    "gamma": [0.9527, 0.2222],
    "frailty_root": np.linalg.cholesky([[0.873, 0.1573], [0.1573, 0.02955]]),
    "mu": _MU - _MU[2],
    "phi": [-0.3549, -0.5265, 0.0],
    "phi_bar": _PHI_BAR,
    "child_taste_root": np.pad(np.linalg.cholesky([[0.0002013, -0.001219], [-0.001219, 0.01181]]), (1, 0)),
    "home_taste_root": np.diag([0.0, 0.0001188**0.5]),
}


def distance_to_school(pairs: pd.DataFrame) -> dict[str, Any]:
    """Return the miles from a simulated child's school to a home, as `Placement.counterfactuals` needs for new pairs.

    Args:
        pairs: A table with a row per pair, and the columns `school_x`, `school_y`, `home_x`, `home_y` and `no_school`.

    Returns:
        A dict whose `"distance"` is the straight-line distance, or zero for a child who has no school.

    Examples:
        >>> from jaxmatch.models import placement
        >>> pairs = pd.DataFrame({"school_x": 0, "school_y": 0, "home_x": 3, "home_y": 4, "no_school": [0, 1]})
        >>> placement.distance_to_school(pairs)["distance"].tolist()
        [5.0, 0.0]
    """
    pairs, names = as_table(pairs), ("school_x", "school_y", "home_x", "home_y", "no_school")
    require_columns(pairs, names)
    school_x, school_y, home_x, home_y, no_school = (numbers(pairs, name) for name in names)
    return {"distance": pd.Series(np.hypot(school_x - home_x, school_y - home_y) * (1 - no_school), pairs.index)}


def _true_parameters(params: Estimates | Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """Return the paper's estimates with the user's changes, which are matched to the simulated model by label."""
    kinds = [f"home_type[T.{kind}]" for kind in _HOME_TYPES[1:]]
    columns = ["Intercept", "age", *kinds, "distance", "no_school", *(f"age:{kind}" for kind in kinds)]
    axes: dict[str, list[Any]] = {"beta": [columns, REASONS[:2]], "frailty_root": [REASONS[:2]] * 2}
    axes |= {"child_taste_root": [_HOME_TYPES[1:]] * 2, "home_taste_root": [_CHILD_TYPES] * 2}
    like = {
        name: pd.DataFrame(x, *axes[name]) if name in axes else pd.Series(x, REASONS[: len(x)])
        for name, x in _TRUTH.items()
    }
    given = {} if params is None else align_known_params(params, like)
    truth = {name: np.asarray(value, dtype=float) for name, value in (_TRUTH | dict(given)).items()}
    shapes = {name: value.shape for name, value in like.items()}
    if {name: value.shape for name, value in truth.items()} != shapes:
        raise InputError(f"params must hold some of these, with these shapes: {listing(shapes.items(), 9)}.")
    return truth


def draw_matching(rng: np.random.Generator, payoff: np.ndarray, smoothing: float) -> tuple[np.ndarray, np.ndarray]:
    """Draw a matching with its logit probability, and return the rows and the columns of its pairs.

    At a smoothing of zero, the matching is the best one.
    """
    if smoothing == 0:
        from scipy.optimize import linear_sum_assignment

        return linear_sum_assignment(payoff, maximize=True)
    if len(payoff) < payoff.shape[1]:
        return draw_matching(rng, payoff.T, smoothing)[::-1]
    if payoff.shape[1] > _LARGEST_DRAWN:
        raise InputError(f"A market has over {_LARGEST_DRAWN} on each side. Lower the arrivals, or pass smoothing=0.")
    subsets, bits = np.arange(2 ** payoff.shape[1]), 2 ** np.arange(payoff.shape[1])

    def terms(sums: np.ndarray, row: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Return, for each subset in `at`, the log weight if the row takes each of its columns, and then if none."""
        taken = np.where(at & bits[:, None], sums[at ^ bits[:, None]] + row[:, None] / smoothing, -np.inf)
        return np.vstack([taken, sums[at]])

    sums, left, chosen = [np.where(subsets, -np.inf, 0.0)], subsets[-1:], np.full(len(payoff), -1)
    for row in payoff[:-1]:
        sums.append(np.logaddexp.reduce(terms(sums[-1], row, subsets)))
    for i in reversed(range(len(payoff))):
        j = np.argmax(terms(sums[i], payoff[i], left)[:, 0] + rng.gumbel(size=len(bits) + 1))
        if j < len(bits):
            left, chosen[i] = left ^ bits[j], j
    return np.flatnonzero(chosen >= 0), chosen[chosen >= 0]


class _County:
    """Draws children and homes around the regions' offices, and numbers them."""

    def __init__(self, rng: np.random.Generator, regions: int) -> None:
        self.rng, self.made = rng, {"child": 0, "home": 0}
        spiral = 7.5 * np.sqrt(np.arange(regions)) * np.exp(2.4j * np.arange(regions))  # miles
        self.offices = np.column_stack([spiral.real, spiral.imag])

    def _rows(self, side: str, region: np.ndarray, place: str, where: np.ndarray, **columns: Any) -> pd.DataFrame:
        self.made[side] += len(region)
        labels = np.arange(self.made[side] - len(region), self.made[side])
        return pd.DataFrame(
            {side: labels, "region": region, **columns, f"{place}_x": where[:, 0], f"{place}_y": where[:, 1]}
        )

    def _by_office(self, region: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Return each newcomer's entry of `values`, by whether its office serves teenagers.

        In a county of under four offices, each newcomer has a chance of one in five of coming from such an office.
        """
        number = region if len(self.offices) >= 4 else self.rng.integers(5, size=len(region))
        return np.array([values["other office"], values["teen office"]])[1 * (number % 5 == 1)]

    def children(self, region: np.ndarray, have_relatives: bool = False) -> pd.DataFrame:
        ranks = _AGE_RANKS["relative"] if have_relatives else self._by_office(region, _AGE_RANKS).T
        age = np.interp(self.rng.beta(ranks[0], ranks[1], len(region)), *_AGES)
        no_school = self.rng.random(len(region)) < 0.2472
        kind = pd.Categorical.from_codes((age >= 8).astype(int), _CHILD_TYPES)
        where = self.offices[region] + _MILES["school"] * self.rng.normal(size=(len(region), 2))
        traits = {"age": age, "child_type": kind, "horizon": (18 - age) * 365.25, "no_school": no_school.astype(int)}
        return self._rows("child", region, "school", where, **traits)

    def homes(self, region: np.ndarray, are_relatives: bool) -> pd.DataFrame:
        first, second, turn = self.rng.random((3, len(region)))
        codes = np.where(first < self._by_office(region, _GROUP_SHARES), 3, np.where(second < _COUNTY_SHARE, 1, 2))
        kind = pd.Categorical.from_codes(codes * (not are_relatives), _HOME_TYPES)
        miles = self.rng.gamma(1.5, _MILES["relative" if are_relatives else "other home"] / 1.5, len(region))
        reach = miles * np.exp(2j * np.pi * turn)
        return self._rows("home", region, "home", self.offices[region] + np.c_[reach.real, reach.imag], home_type=kind)


def _day(rng: np.random.Generator, children: pd.DataFrame, homes: pd.DataFrame, truth: Any, smoothing: float) -> Any:
    """Match one day's markets, and return their pairs, with a duration and a reason for those placed."""
    pairs = children.reset_index(names="i").merge(
        homes.drop(columns=["region", "day"]).reset_index(names="j"), on="market"
    )
    pairs = pairs.sort_values(["market", "i", "j"], ignore_index=True)
    pairs = pairs.assign(**distance_to_school(pairs))
    kinds, age = np.eye(4)[pairs["home_type"].cat.codes][:, 1:], pairs[["age"]].to_numpy()
    design = np.column_stack([np.ones(len(pairs)), age, kinds, pairs["distance"], pairs["no_school"], age * kinds])
    log_k = design @ truth["beta"] + rng.normal(size=(len(pairs), 2)) @ truth["frailty_root"].T
    payoff = prospects(truth, log_k, np.log(pairs["horizon"].to_numpy()))[:, 0]
    payoff += (rng.normal(size=(len(children), 3)) @ truth["child_taste_root"].T)[pairs["i"], kinds.argmax(axis=1)]
    payoff += (rng.normal(size=(len(homes), 2)) @ truth["home_taste_root"].T)[pairs["j"], pairs["child_type"].cat.codes]
    placed, child = np.zeros(len(pairs), dtype=bool), pairs["i"].to_numpy()
    for rows in pairs.groupby("market").indices.values():
        grid = rows.reshape(len(np.unique(child[rows])), -1)
        placed[grid[draw_matching(rng, payoff[grid], smoothing)]] = True
    ends = np.column_stack([draw_times(rng, log_k, truth["shape"], truth["gamma"]), pairs[["horizon", "follow_up"]]])
    outcomes = {"duration": ends.min(axis=1), "reason": np.array([*REASONS, "censored"])[ends.argmin(axis=1)]}
    return pairs[["market", "child", "home", "distance"]].join(pd.DataFrame(outcomes)[placed])


@marks_unconverged
def simulate(
    seed: int = 0,
    *,
    regions: int = 19,
    days: int = 59,
    smoothing: float = 0.1,
    homes_per_day: float = 1.32,
    relatives_per_day: float = 0.784,
    spare_children: float = 1.6,
    params: Estimates | Mapping[str, Any] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, dict[str, np.ndarray]]:
    """Simulate foster-care placements, by default at the size and the estimates of Robinson-Cortés (2019).

    Each day, each region's homes meet its waiting and new children in one market. A child who is not placed waits for
    the region's next market. A child with a relative forms a market of one pair.

    Args:
        seed: The seed of all random draws.
        regions: The number of regions, each with its own office.
        days: The number of days on which children are placed. Outcomes are followed for 1,950 days after the last.
        smoothing: The scale of the matchmaker's logit errors. At zero, each market gets its best matching.
        homes_per_day: The mean number of homes, other than relatives', that arrive in a region on one day. Few arrive
            at weekends.
        relatives_per_day: The mean number of placements with relatives in a region on one day.
        spare_children: By how many, on average, new children bring a market's children above its number of homes.
        params: A fit, or a dict, that replaces any of the true parameters.

    Returns:
        The tables of children, homes and pairs that `Placement` takes, and a dict of the true parameters. The rows of
        the true `beta` are the columns of `SIMULATED_FORMULA`.

    Examples:
        >>> from jaxmatch.models import placement
        >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
        >>> print(pairs.dropna().head(3).round(1))
           market  child  home  distance  duration      reason
        0       0      0     0      24.7     526.4  disruption
        6       0      1     2      16.1     669.0        exit
        9       0      2     1      19.6     117.0  disruption
        >>> truth["phi"].tolist()
        [-0.3549, -0.5265, 0.0]
    """
    check_size("regions", regions, _MOST_REGIONS)
    check_size("days", days, _MOST_DAYS)
    truth = _true_parameters(params)
    if not (min(smoothing, homes_per_day, relatives_per_day) >= 0 and homes_per_day + relatives_per_day > 0):
        raise InputError("smoothing and the arrivals per day must be zero or more, and some homes must arrive.")
    daily = 1.0 + relatives_per_day + 2.0 * homes_per_day * (homes_per_day + abs(spare_children))
    if not (size := daily * regions * days) <= MOST_ROWS:
        raise InputError(
            f"The simulation would have about {size:.2g} pairs, and the limit is {MOST_ROWS:,}. Use fewer regions, "
            "days or arrivals."
        )
    rng = np.random.default_rng(seed)
    for _ in range(_MOST_TRIES):  # in a tiny county every child may have a school, and the formula could not be fitted
        children, homes, pairs = _county_tables(
            rng, truth, regions, days, smoothing, (homes_per_day, relatives_per_day, spare_children)
        )
        if children["no_school"].nunique() > 1:
            break
    return children, homes, pairs, truth


def _county_tables(
    rng: np.random.Generator, truth: Any, regions: int, days: int, smoothing: float, arrivals: tuple[float, ...]
) -> list[pd.DataFrame]:
    """Draw the children, homes and pairs of every day."""
    homes_per_day, relatives_per_day, spare_children = arrivals
    county, every, tables = _County(rng, regions), np.arange(regions), []
    waiting, markets = county.children(every[:0]), 0
    busy = np.where(np.arange(days) % 7 < 5, 1.0, 0.02)[:, None] * np.linspace(0, 1, regions + 2)[None, 1:-1] ** _SKEW
    queues = np.where(every % 10 == 3, _LONG_QUEUE, 1.0)
    spare = spare_children * queues / np.average(queues, weights=busy[0])
    for day, rate in enumerate(busy / busy.mean()):
        offered, alone = rng.poisson(homes_per_day * rate), np.repeat(every, rng.poisson(relatives_per_day * rate))
        wanted = np.maximum(offered + np.rint(spare + 0.4 * rng.normal(size=regions)).astype(int), 1)
        new = np.maximum(wanted - np.bincount(waiting["region"], minlength=regions), 0) * (offered > 0)
        waiting = pd.concat([waiting, county.children(np.repeat(every, new))], ignore_index=True)
        labels = markets + np.cumsum(offered > 0) - 1
        singles = labels[-1] + 1 + np.arange(len(alone))
        sides = [
            (waiting[offered[waiting["region"]] > 0], county.children(alone, True)),
            (county.homes(np.repeat(every, offered), False), county.homes(alone, True)),
        ]
        children, homes = (
            pd.concat([a.assign(market=labels[a["region"]]), b.assign(market=singles)], ignore_index=True).assign(
                day=day
            )
            for a, b in sides
        )
        children["follow_up"], markets = 1950.0 + days - day, labels[-1] + 1 + len(alone)
        if len(homes):
            pairs = _day(rng, children, homes, truth, smoothing)
            tables.append((children, homes, pairs))
            waiting = waiting[~waiting["child"].isin(pairs.dropna()["child"])]
        waiting = waiting.assign(horizon=waiting["horizon"] - 1).query("horizon > 0")
    if not tables:
        raise InputError("No home arrived. Simulate more days or regions.")
    return [pd.concat(parts, ignore_index=True) for parts in zip(*tables, strict=True)]
