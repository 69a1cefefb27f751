"""What a fit says about its own reliability."""

from __future__ import annotations

from dataclasses import dataclass, field

from jaxmatch.errors import ConvergenceWarning, IdentificationWarning, JaxmatchWarning, SeparationWarning, listing

_LARGE_SHIFT = 0.25  # standard errors
SEPARATED = (
    "the model predicts every outcome perfectly (complete separation), so the likelihood has no maximum. Remove the "
    "regressors that give the outcome away, or use jm.profile for a one-sided interval."
)
ACROSS_JUMPS = "The sandwich's Hessian is from differences of the score over a standard error, so it sees small jumps."
CAUSES_OF_FLATNESS = (
    "If a regressor predicts some outcomes perfectly (separation), its coefficient is infinite, and the value shown is "
    "only where the search stopped. If the model should be identified, the search may have stopped where two terms "
    "coincide or one has vanished: try other starting values, or starts=20."
)


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """Checks made at the estimate.

    Attributes:
        optimizer: Its name, or "closed form".
        steps: The optimiser's steps.
        failure: Why the fit did not converge, or nothing.
        gradient: The objective's largest absolute derivative, in unconstrained coordinates.
        remaining_step: The length of one more Newton step, in standard errors. It decides convergence.
        condition_number: Of the curvature, scaled to be free of units.
        indefinite: Whether the Hessian shows a saddle point.
        at_bound: The parameters on a bound of their constraint.
        flat: Directions in which the objective does not change, each as a weight by parameter.
        inner_failures: How many of the flags returned with the objective are false at the estimate.
        start_objectives: With several starts, the objective reached from each.
        draws_shift: With `doubled_draws` or `add_noise`, each estimate's move on twice the draws, in standard errors.
        simulation_noise: With `fresh_draws`, each estimate's standard deviation over sets of draws, in its own units.
        dropped: Counts of rows left out, by reason.
        remarks: Other causes for caution.
        adds_noise: Whether the standard errors include the simulation noise.
    """

    optimizer: str = "closed form"
    steps: int = 0
    failure: str = ""
    gradient: float = 0.0
    remaining_step: float = 0.0
    condition_number: float = 1.0
    indefinite: bool = False
    at_bound: tuple[str, ...] = ()
    flat: tuple[dict[str, float], ...] = ()
    inner_failures: int = 0
    start_objectives: tuple[float, ...] = ()
    draws_shift: dict[str, float] = field(default_factory=dict)
    simulation_noise: dict[str, float] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    adds_noise: bool = False

    def _warnings(self, flat_advice: str = f" {CAUSES_OF_FLATNESS}") -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        if self.failure:
            kind = SeparationWarning if self.failure == SEPARATED else ConvergenceWarning
            return [(f"The fit did not converge: {self.failure}", kind)]
        if self.flat:
            directions = "; ".join(_direction(weights) for weights in self.flat[:5])
            more = f"; and {len(self.flat) - 5} more directions" if len(self.flat) > 5 else ""
            message = (
                f"Not identified: the objective is flat along {directions}{more}. Those parameters have no standard "
                f"errors. Fix one in each direction with jm.Fixed, or remove it.{flat_advice}"
            )
            found.append((message, IdentificationWarning))
        if self.at_bound:
            message = f"On a bound: {listing(self.at_bound)}. The other standard errors take that as known."
            found.append((message, IdentificationWarning))
        if not self.adds_noise and any(not abs(shift) <= _LARGE_SHIFT for shift in self.draws_shift.values()):
            found.append((f"{self._shift()} Use more draws.", JaxmatchWarning))
        return found

    def _shift(self) -> str:
        name = max(self.draws_shift, key=lambda name: abs(self.draws_shift[name]))
        return f"Doubling the draws moves {name} by {self.draws_shift[name]:.2f} standard errors, the largest shift."

    def _lines(self) -> list[str]:
        lines = [f"Condition number {self.condition_number:.2g}."]
        if self.optimizer != "closed form":
            lines = [
                f"{self.optimizer}: {self.steps} steps, gradient {self.gradient:.1e}, remaining step "
                f"{self.remaining_step:.1e} standard errors, condition number {self.condition_number:.2g}."
            ]
        if self.start_objectives:
            best = min(self.start_objectives)
            reached = sum(value - best <= 1e-6 + 1e-10 * abs(best) for value in self.start_objectives)
            lines.append(f"{reached} of {len(self.start_objectives)} starts reached the best objective.")
        warnings = [message for message, _ in self._warnings("")]  # the advice is among the remarks
        if self.adds_noise:
            lines.append("The standard errors include the simulation's noise.")
        elif self.draws_shift and not any(message.startswith("Doubling") for message in warnings):
            lines.append(self._shift())
        lines += [f"Dropped {count:,} {reason}." for reason, count in self.dropped.items() if count]
        advice = [remark for remark in self.remarks if remark == CAUSES_OF_FLATNESS]
        return [*lines, *(remark for remark in self.remarks if remark not in advice), *warnings, *advice]

    def __str__(self) -> str:
        return "\n".join(self._lines())


def _direction(weights: dict[str, float]) -> str:
    return "(" + listing((f"{name} {weight:+.3g}" for name, weight in weights.items()), 12) + ")"
