"""Counterfactual policies (Robinson-Cortés 2019, section 7), with intervals from draws of the parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, check_count, check_level, listing, warn
from jaxmatch.inference import Estimates
from jaxmatch.limits import MOST_REPLICATES, check_entries, check_size
from jaxmatch.models.placement.counterfactuals.arrivals import Arrivals
from jaxmatch.report.progress import Progress

MARGINS = ("intensive", "extensive")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A policy for `Placement.counterfactuals`: how markets are formed, and which homes are on offer.

    The default is the baseline, with a market for each region and day, and the homes that are in the data.

    Attributes:
        pool_regions: Whether all regions share one market. A relative's home is never offered to other children.
        every: The number of days from one matching to the next, so 1 is daily matching. `math.inf` matches all
            children and homes at once. The paper counts days of delay instead, so its D is `every - 1`.
        more_relatives: The proportional rise in placements with relatives, such as 0.25.
        more_agency: The proportional rise in agency homes. It cannot be combined with `more_relatives`.
        margin: Where the added homes come from. `"intensive"` converts homes of other types, so the total stays the
            same. `"extensive"` adds converted copies of such homes.

    Examples:
        >>> from jaxmatch.models import placement
        >>> print(placement.Scenario(pool_regions=True, every=7))
        pooled, every 7 days
        >>> print(placement.Scenario(more_relatives=0.25))
        relatives +25% intensive
    """

    pool_regions: bool = False
    every: float = 1
    more_relatives: float = 0.0
    more_agency: float = 0.0
    margin: str = "intensive"

    def __post_init__(self) -> None:
        check_choice("margin", self.margin, MARGINS)
        if self.every != math.inf:
            check_count("every", self.every)
        if not all(isinstance(x, Real) and 0 <= float(x) < math.inf for x in (self.more_relatives, self.more_agency)):
            raise InputError("more_relatives and more_agency must be proportions, zero or more, such as 0.25.")
        if self.more_relatives and self.more_agency:
            raise InputError("A scenario raises relatives or agency homes, not both, as each converts the same homes.")

    def __str__(self) -> str:
        parts = ["pooled"] * bool(self.pool_regions)
        parts += [] if self.every == 1 else ["all at once" if self.every == math.inf else f"every {self.every} days"]
        for name, rise in {"relatives": self.more_relatives, "agency": self.more_agency}.items():
            parts += [f"{name} +{100 * rise:g}% {self.margin}"] * bool(rise)
        return ", ".join(parts) or "baseline"


def thicker_markets(every: Iterable[float] = (1, 2, 4, 8, 16)) -> list[Scenario]:
    """Return scenarios with larger markets: matching less often, both within regions and with regions pooled.

    Args:
        every: The numbers of days between matchings. Add `math.inf` for a benchmark that matches everyone at once.

    Returns:
        Two scenarios for each number of days.

    Examples:
        >>> from jaxmatch.models import placement
        >>> [str(scenario) for scenario in placement.thicker_markets([1, 7])]
        ['baseline', 'pooled', 'every 7 days', 'pooled, every 7 days']
    """
    return [Scenario(pool_regions=pooled, every=days) for days in every for pooled in (False, True)]


def more_homes(kind: str, rises: Iterable[float] = (0.05, 0.15, 0.25)) -> list[Scenario]:
    """Return scenarios with more homes of one kind, both in place of other homes and in addition to them.

    Args:
        kind: `"relatives"` or `"agency"`.
        rises: The proportions by which homes of that kind rise.

    Returns:
        Two scenarios for each rise, one on each `margin`.

    Examples:
        >>> from jaxmatch.models import placement
        >>> [str(scenario) for scenario in placement.more_homes("agency", [0.1])]
        ['agency +10% intensive', 'agency +10% extensive']
    """
    check_choice("kind", kind, ("relatives", "agency"))
    return [Scenario(margin=margin, **{f"more_{kind}": rise}) for rise in rises for margin in MARGINS]  # type: ignore[arg-type]


def _parameter_draws(fit: Estimates, count: int, seed: int) -> list[dict[str, np.ndarray]]:
    """Return draws of the parameters from the estimates' sampling distribution."""
    moved = {label.partition("[")[0] for label, unknown in zip(fit.labels, fit.lacks_std_error, strict=True) if unknown}
    flat = fit.unidentified_directions[fit.lacks_std_error]
    is_level = moved == {"mu"} and flat.any(axis=1).all() and np.allclose(*np.sort(flat.T).T[[0, -1]])
    if moved and not is_level:  # a constant in every mu changes no assignment
        raise InputError(f"The fit has no errors for {listing(sorted(moved))}. For no intervals, pass fit.params.")
    draws = [fit.unflatten(values) for values in fit.vector + fit.draw_errors(count, [seed, 2])]
    if min(draw["shape"].min() for draw in draws) <= 0:
        raise InputError("The hazards' shapes are too uncertain to draw from. For no intervals, pass fit.params.")
    return draws


def counterfactuals(
    arrivals: Arrivals,
    fit: Any,
    scenarios: Any,
    frailties: str,
    baseline: str,
    replicates: int,
    seed: int,
    level: float,
) -> pd.DataFrame:
    """Return the table of `Placement.counterfactuals`.

    Each replicate's shocks are played twice: at the estimates, and at one draw of the parameters. The intervals come
    from the differences between the two, in which most of the shocks' own noise cancels.
    """
    from jaxmatch.models.placement.counterfactuals.averaging import AveragedProspects
    from jaxmatch.models.placement.counterfactuals.replay import FRAILTIES, Replay, Run, Shocks

    listed = list(scenarios) if isinstance(scenarios, Iterable) else [scenarios]
    if not all(isinstance(scenario, Scenario) for scenario in listed):
        raise InputError("scenarios must be a placement.Scenario, or a list of them.")
    if any(scenario.more_relatives or scenario.more_agency for scenario in listed):
        arrivals.check_convertible()
    check_choice("frailties", frailties, FRAILTIES)
    check_choice("baseline", baseline, ("solved", "observed"))
    check_size("replicates", replicates, MOST_REPLICATES, 2)
    stays = len(arrivals.children.row) + len(arrivals.homes.row)
    check_entries({"replicates": replicates, "children and homes": stays, "copies": 4}, "Use fewer replicates.")
    check_count("seed", seed, 0)
    check_level(level)
    has_errors = isinstance(fit, Estimates)
    centre = {name: np.asarray(x, dtype=float) for name, x in arrivals.spec.checked(fit).items()}
    if has_errors and replicates < 2 / (1 - level) - 1e-6:
        warn(f"With {replicates} replicates, {level:.0%} intervals are narrow. Use {2 / (1 - level):.0f} or more.")
    draws = _parameter_draws(fit, replicates, seed) if has_errors else []
    at_estimates = Run(centre, 0, AveragedProspects(centre))
    runs = [at_estimates._replace(number=i) for i in range(replicates)]
    runs += [Run(draw, i, AveragedProspects(draw)) for i, draw in enumerate(draws)]
    disagreeing = arrivals.disagreeing_columns()
    if disagreeing:
        warn(f"pair_columns is far from the data's {listing(disagreeing)}. Check its units, and refit with its values.")
    replay, tables = Replay(arrivals, runs, Shocks(seed, replicates), frailties), {}
    distinct = {str(scenario): scenario for scenario in [*listed[::-1], Scenario()]}
    played: dict[str, np.ndarray] = {}
    with Progress("Counterfactuals", total=len(distinct), unit="scenario") as progress:
        for name in dict.fromkeys(["baseline", *map(str, listed)]):
            is_observed = name == "baseline" and baseline == "observed"
            played[name], columns = replay.observed() if is_observed else replay.play(distinct[name]), {}
            for prefix, values in {"": played[name], "change": played[name] - played["baseline"]}.items():
                at_centre, at_draws = values[:replicates], values[replicates:]
                columns[prefix or "estimate"] = mean = at_centre.mean(axis=0)
                if has_errors:
                    ends = mean + np.quantile(at_draws - at_centre, [(1 - level) / 2, (1 + level) / 2], axis=0)
                    columns |= {f"{prefix or 'ci'}_low": ends[0], f"{prefix or 'ci'}_high": ends[1]}
            columns["change_noise"] = at_centre.std(axis=0, ddof=1) / np.sqrt(replicates)
            tables[name] = pd.DataFrame(columns, replay.outcomes)
            progress.advance()
    table = pd.concat(tables, names=["scenario", "outcome"])
    table.attrs = {"scenarios": {name: asdict(distinct[name]) for name in tables}, "level": level}
    return table
