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
    "coincide or one has vanished: try other starting values, or starts=20 if the fit takes that option."
)


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """The checks of a fit's convergence and identification, found in `fit.diagnostics`. Print it for a report.

    Attributes:
        optimizer: The optimiser's name, or "closed form" if there was no search.
        steps: The number of steps that the optimiser took.
        failure: The reason why the fit did not converge, or "" if it did.
        gradient: The objective's largest absolute derivative, in the unconstrained coordinates that the search uses.
        remaining_step: The length of one more Newton step, measured in standard errors. It decides convergence.
        condition_number: The ratio of the objective's largest curvature to its smallest, after scaling out the
            parameters' units. A very large value means that some combination of parameters is barely identified.
        indefinite: Whether the Hessian shows a saddle point and not an optimum.
        at_bound: The labels of the parameters that are on a bound of their constraint.
        flat: The directions in which the objective does not change. Each is a dict from labels to weights.
        inner_failures: How many of the convergence flags that the model returns with its objective, such as those of an
            equilibrium solver, are false at the estimate.
        start_objectives: With several starting points, the objective reached from each.
        draws_shift: With `doubled_draws` or `add_noise`, how far each estimate moves when the simulation draws are
            doubled, in standard errors.
        simulation_noise: With `fresh_draws`, each estimate's standard deviation over sets of draws, in its own units.
        dropped: The number of rows left out, by reason.
        remarks: Sentences on other causes for caution, which the summary prints.
        adds_noise: Whether the standard errors include the simulation noise.

    Examples:
        >>> table = pd.DataFrame({"y": [1.0, 2.0, np.nan, 6.0]})
        >>> checks = jm.iv("y ~ 1", table, missing="drop").diagnostics
        >>> isinstance(checks, jm.Diagnostics), checks.optimizer, checks.dropped
        (True, 'closed form', {'rows with missing values': 1})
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
        """Return the message and category of each warning that the fit should give."""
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
        """Return a sentence on the estimate that moves most when the draws are doubled."""
        name = max(self.draws_shift, key=lambda name: abs(self.draws_shift[name]))
        return f"Doubling the draws moves {name} by {self.draws_shift[name]:.2f} standard errors, the largest shift."

    def _lines(self) -> list[str]:
        """Return the lines of the report, as the summary shows them."""
        lines = [f"Condition number {self.condition_number:.2g}."]
        if self.optimizer != "closed form":
            lines = [
                f"{self.optimizer}: {self.steps} step{'s' * (self.steps != 1)}, gradient {self.gradient:.1e}, "
                f"remaining step {self.remaining_step:.1e} standard errors, "
                f"condition number {self.condition_number:.2g}."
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
