"""What every optimiser has in common, the default trust region, and EM."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, check_choice, check_count
from jaxmatch.inference.optimize.secant import Secant
from jaxmatch.inference.problem import nonsmooth
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.guarded import rounding
from jaxmatch.report.checkpoints import Checkpoint

_LONGEST_LOG_STEP = 5.0
_PATIENCE = 20  # steps of Gauss-Newton


def acceptable_step() -> float:
    """The remaining step, in standard errors, at which a point is an optimum even if rounding allows no better."""
    return max(1e-4, 100 * rounding() ** 0.5)


class Stage:
    """One optimiser's run: where it resumes from, and where it reports each step."""

    def __init__(self, book: Checkpoint | None = None, name: str = "") -> None:
        self._book, self._name = book, name
        self.state: dict[str, Any] = dict(book.stages.get(name, {})) if book else {}
        self.steps: int = self.state.get("steps", 0)

    def stepped(self, point: np.ndarray, value: float, count: int = 1, **state: Any) -> None:
        self.steps += count
        if self._book is not None:
            self._book.record(self._name, point=point, steps=self.steps, **state)
            self._book.progress.advance(count, f"objective {value:.10g}")


@dataclass(frozen=True, kw_only=True)
class Optimizer(ABC):
    """Options of every optimiser. `tolerance` is the remaining Newton step, in standard errors, at which to stop."""

    max_steps: int
    tolerance: float

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps, 0)
        if not self.tolerance > 0:
            raise InputError(f"tolerance must be positive, not {self.tolerance!r}.")

    def _name(self, objective: Objective) -> str:
        return type(self).__name__

    @abstractmethod
    def _minimize(self, objective: Objective, raw: np.ndarray, stage: Stage) -> np.ndarray: ...


@dataclass(frozen=True, kw_only=True)
class TrustRegion(Optimizer):
    """Newton's method within a region that is rescaled at every step, so that the units of the data do not matter.

    It steps back from NaN and from failed inner solves, and leaves saddle points.

    Attributes:
        curvature: `"exact"` (the default for likelihoods), `"bhhh"` (the outer product of scores), `"secant"`
            (that, corrected by how the gradient has changed), or `"gauss_newton"`. For moments the default is
            Gauss-Newton for 20 steps and exact after that, since the first crawls if the moments stay far from zero.
        max_steps: A limit on steps, refused ones included.
        tolerance: The remaining Newton step, in standard errors, at which to stop.
    """

    curvature: str | None = None
    max_steps: int = 500
    tolerance: float = 1e-7

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.curvature is not None:
            check_choice("curvature", self.curvature, ("exact", "bhhh", "secant", "gauss_newton"))

    def _name(self, objective: Objective) -> str:
        return f"Trust region ({objective.curvature(self.curvature)})"

    @np.errstate(all="ignore")
    def _minimize(self, objective: Objective, raw: np.ndarray, stage: Stage) -> np.ndarray:
        here = objective.quadratic(objective.concentrated(raw), self.curvature)
        if not here.is_finite:
            return raw
        if objective.roughness is not None:
            return _rough_descent(objective, here, stage, self.max_steps, self.tolerance)
        longest = np.where(objective.space.logarithmic, _LONGEST_LOG_STEP, np.inf)
        secant = Secant(objective, stage.state.get("correction")) if self.curvature == "secant" else None
        here = here if secant is None else secant.at(here)
        radius = stage.state.get("radius") or _first_radius(here)
        best, idle, curvature, may_switch = np.inf, 0, self.curvature, self.curvature is None
        while stage.steps < self.max_steps:
            if may_switch and stage.steps >= _PATIENCE and here.remaining > self.tolerance:
                may_switch, exact = False, objective.second_try(here.point)
                if exact is not None:
                    here, curvature, best = exact, "exact", np.inf
            if not here.is_saddle:
                best, idle = (here.remaining, 0) if here.remaining < best else (best, idle + 1)
            settled = here.remaining <= self.tolerance or (here.remaining <= acceptable_step() and idle >= 4)
            if settled and not here.is_saddle:
                break
            step, length, gain = _proposal(here, radius, longest)
            trial = here.point + step
            if not gain > 0 or np.array_equal(trial, here.point) or length < 1e-14 * np.sqrt(here.magnitude):
                break
            there, ratio = _judge(objective, here, objective.concentrated(trial), gain, curvature)
            if ratio < 0.25:
                radius = length * (0.25 if np.isfinite(ratio) else 0.1)
            elif ratio > 0.75:
                radius = max(radius, 3 * length)
            here = (there or here) if secant is None else secant.after(trial, there is not None)
            learnt = {} if secant is None else {"correction": objective.correction}
            stage.stepped(here.point, here.value, radius=radius, **learnt)
        return here.point


def _judge(
    objective: Objective, here: Quadratic, trial: np.ndarray, gain: float, curvature: str | None
) -> tuple[Quadratic | None, float]:
    """The model at a trial point if the step is good, and the ratio of actual to predicted gain."""
    actual = here.value - objective.value(trial, curvature)
    noise = max(1e-11, 100 * rounding()) * here.magnitude if here.noise is None else here.noise
    too_fine = gain < noise and abs(actual) < 2 * noise
    if not too_fine and actual < 1e-4 * gain:
        return None, actual / gain
    there = objective.quadratic(trial, curvature)
    if not there.is_finite:
        return None, -np.inf
    if too_fine:  # values differ by rounding alone, but gradients still tell
        actual = float((here.gradient + there.gradient) @ (here.point - trial)) / 2
    return there if actual > 1e-4 * gain else None, actual / gain


def _first_radius(here: Quadratic) -> float:
    """Newton's step, unless that promises far more than the objective has to give."""
    newton, slope = np.linalg.norm(here.newton * here.scale), np.linalg.norm(here.gradient / here.scale)
    radius = min(newton, 100 * here.magnitude / slope) if slope > 0 and here.magnitude > 0 else newton
    return float(max(radius, 0.1 * np.sqrt(here.magnitude or 1.0)) if here.is_saddle else radius)


def _proposal(here: Quadratic, radius: float, longest: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A step, its scaled length and its predicted gain. No coordinate moves beyond `longest`, however flat it is."""
    length = float(np.linalg.norm(here.newton * here.scale))
    if here.is_clearly_convex and length <= radius and np.all(np.abs(here.newton) <= longest):
        return here.newton, length, float(-here.gradient @ here.newton / 2)
    spectrum = here.own
    weights = spectrum.within(radius)
    excess = np.max(np.abs(spectrum.vectors @ weights) / longest, initial=0)
    if excess > 1:
        stiffer = here.spectrum(np.maximum(here.scale, radius / longest))
        if spectrum.is_saddle and not stiffer.is_saddle:  # beside the wrong bound, where the way out is faint
            weights = weights / excess
        else:
            spectrum, weights = stiffer, stiffer.within(radius)
    return spectrum.vectors @ weights, float(np.linalg.norm(weights)), spectrum.gain(weights)


def _rough_descent(objective: Objective, here: Quadratic, stage: Stage, max_steps: int, tolerance: float) -> np.ndarray:
    """The trust region for a function with small jumps. It ends near a zero slope, or once steps gain nothing."""
    assert objective.roughness is not None and here.noise is not None
    radius, boldness, visited = stage.state.get("radius") or _first_radius(here), 1.0, [here]
    while stage.steps < max_steps and here.remaining > max(tolerance, nonsmooth.CLOSE):
        lowest, nearest = min(visited, key=lambda x: x.value), min(visited[-4:], key=lambda x: x.remaining)
        if len(visited) > 3 and nearest is visited[-4] and nearest.remaining <= nonsmooth.NEAR:
            return nearest.point
        if min((x.value for x in visited[: -nonsmooth.PATIENCE]), default=np.inf) - lowest.value < 0.4 * lowest.noise:  # type: ignore[operator]
            return min((x for x in visited if x.value < lowest.value + 0.4 * x.noise), key=lambda x: x.remaining).point  # type: ignore[operator]
        longest = boldness * objective.roughness.longest_steps(here.point, objective.space.logarithmic)
        step, _, gain = _proposal(here, radius, longest)
        if not gain > 0:
            break
        there, ratio = _judge(objective, here, here.point + step, gain, None)
        length = float(np.linalg.norm(step * here.scale))
        if ratio < 0.25:
            radius, boldness = length / 3, boldness / 2
        elif ratio > 0.75:
            radius, boldness = max(radius, 3 * length), min(1.0, 2 * boldness)
        here = there or here
        visited.append(here)
        stage.stepped(here.point, here.value, radius=radius)
    return here.point


@dataclass(frozen=True, kw_only=True)
class EM(Optimizer):
    """Expectation-maximisation, for a `jm.Mixture`. Each M step is a few trust-region steps, so needs no formula.

    EM climbs steadily from a poor start but ends slowly. `optimizer="em"` therefore finishes with the trust region.

    Attributes:
        max_steps: A limit on the rounds.
        tolerance: Stop when a round gains less log-likelihood than half the square of this.
    """

    max_steps: int = 200
    tolerance: float = 1e-2

    def _minimize(self, objective: Objective, raw: np.ndarray, stage: Stage) -> np.ndarray:
        expected = getattr(objective, "expected", None)
        if expected is None:
            raise InputError("EM needs the components of the likelihood. Pass jm.Mixture(log_joint) to jm.mle.")
        value = objective.value(raw)
        while stage.steps < self.max_steps:
            trial = TrustRegion(max_steps=10, tolerance=1e-3)._minimize(expected(raw), raw, Stage())
            gain = value - objective.value(trial)
            if gain > 0:
                raw, value = trial, value - gain
                stage.stepped(raw, value)
            if not gain > self.tolerance**2 / 2:
                break
        return raw
