"""Simulates families' histories event by event (Brown and Flinn 2007, section 4).

This module shares no arithmetic with the exact distributions in `chain`, so each is a check on the other.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.limits import MOST_DRAWS, check_entries, check_size
from jaxmatch.models.family.kernels.chain import Events
from jaxmatch.models.family.kernels.equilibrium import Equilibrium
from jaxmatch.models.family.solutions import by_family


def draw(rng: np.random.Generator, events: Events, born: Any, spans: Any, family: np.ndarray) -> np.ndarray:
    """Simulate each path's outcome, `2 * level + divorced`, at each age. The result has the shape (ages, paths).

    `family` holds the position of each path's family.
    """
    married_rise, divorced_rise, stay, _, setback, shocks, ending = map(np.asarray, events)
    levels, columns, _ = born.shape
    cumulative = np.cumsum(np.asarray(born).reshape(levels * columns, -1), axis=0)[:-1]
    chance = rng.random(len(family))
    level, column = np.divmod(sum(bound[family] < chance for bound in cumulative), columns)
    phase = np.zeros(len(family), dtype=int)
    divorced = rng.random(len(family)) >= stay[0, level, column, family]
    seen = []
    for span in np.asarray(spans):
        live, left = np.arange(len(family)), span[family]
        while len(live):
            k, m, own, married, early = level[live], column[live], family[live], ~divorced[live], phase[live] == 0
            rates = [
                np.where(married, married_rise[k, m, own], divorced_rise[k, own]) * early,
                setback[own] * (early & (k > 0)),
                shocks[0, own] * (married & (m < columns - 1)),
                shocks[1, own] * (married & (m > 0)),
                ending[own] * early,
            ]
            bounds = np.cumsum(rates, axis=0)
            with np.errstate(divide="ignore"):
                left = left - rng.exponential(size=len(live)) / bounds[-1]
            happens = left > 0
            event = (bounds[:-1] <= rng.random(len(live)) * bounds[-1]).sum(axis=0)[happens]
            live, left = live[happens], left[happens]
            level[live] += np.array([1, -1, 0, 0, 0])[event]
            column[live] += np.array([0, 0, 1, -1, 0])[event]
            phase[live] += event == 4
            staying = stay[phase[live], level[live], column[live], family[live]]
            divorced[live] |= (event > 0) & (rng.random(len(live)) >= staying)
        seen.append(2 * level + divorced)
    return np.array(seen)


def check_paths(option: str, paths: int, families: int, ages: int) -> None:
    """Refuse more paths than memory can hold. Drawing one takes about 32 numbers, and two more for each age."""
    check_size(option, paths, MOST_DRAWS)
    check_entries({"families": families, option: paths, "working numbers": 32 + 2 * ages}, f"Use fewer {option}.")


def simulate_paths(eq: Equilibrium, born: Any, ages: Any, paths: int = 5000, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Simulate families' histories event by event, and return their quality and marital state at some ages.

    Args:
        eq: The result of `family.equilibrium`.
        born: The probability of each level of the child's quality (T rows) and of the marriage's quality (M columns) at
            birth, before any divorce.
        ages: An age in years, a rising list of ages, or an array of shape (families, ages).
        paths: The number of histories to draw for each family.
        seed: The seed of the random numbers.

    Returns:
        The child's quality, from 1 to T, and whether the parents are divorced. Each array has the shape (paths, ages),
        after any axis of families.

    Examples:
        The simulated share divorced is close to the exact probability.

        >>> from jaxmatch.models import family
        >>> primitives = family.Primitives(0.76, 0.27, 0.61, 0.056, 0.33)
        >>> eq = family.equilibrium(primitives, incomes=(9.2, 4.9))
        >>> born = np.full((10, 5), 1 / 50)  # every pair of qualities is equally likely at birth
        >>> quality, divorced = family.simulate_paths(eq, born, ages=[5.6], paths=20_000)
        >>> round(float(divorced.mean()), 2), round(float(family.distribution(eq, born, 5.6)[:, 1].sum()), 2)
        (0.5, 0.51)
    """
    check_size("paths", paths, MOST_DRAWS)
    events, born, spans = by_family(eq, born, ages)
    check_paths("paths", paths, born.shape[-1], len(spans))
    if not np.all(eq.converged):
        raise InputError("An equilibrium did not converge, so it has no paths. See eq.converged, and raise smoothing.")
    seen = draw(np.random.default_rng(seed), events, born, spans, np.repeat(np.arange(born.shape[-1]), paths))
    seen = seen.T.reshape(*np.shape(eq.converged), paths, -1)
    return seen // 2 + 1, seen % 2 == 1
