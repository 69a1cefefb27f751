"""The estimators that value the future by conditional choice probabilities (Hotz and Miller 1993)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, held_warnings, listing, warn
from jaxmatch.inference import Fit
from jaxmatch.report.progress import Progress

_MOST_ROUNDS = 100
_MOST_SMOOTHING = 10  # rounds in which the model's probabilities may replace the frequencies
_SETTLED, _MISLEADING = 0.1, 0.5  # limits on how many standard errors one more round moves an estimate


def frequencies(counts: np.ndarray, feasible: np.ndarray) -> np.ndarray:
    """Return choice frequencies, after adding to each state one observation split in the actions' overall shares."""
    pooled = feasible * (counts.reshape(-1, counts.shape[-1]).sum(axis=0) + 0.5)
    return (counts + pooled / pooled.sum(axis=-1, keepdims=True)) / (counts.sum(axis=-1, keepdims=True) + 1)


def checked(given: Any, feasible: np.ndarray) -> np.ndarray:
    """Return a user's first-stage probabilities, after checking their shape and that they sum to one in each state."""
    policy = np.asarray(given, dtype=float)
    if policy.shape != feasible.shape:
        raise InputError(f"probabilities has shape {policy.shape}, but the model's choices have {feasible.shape}.")
    bad = ~(np.abs(policy.sum(axis=-1) - 1) < 1e-6) | ((policy < 0) | ((policy > 0) & ~feasible)).any(axis=-1)
    if bad.any():
        raise InputError(
            f"probabilities is wrong in states {listing(np.unique(np.nonzero(bad)[-1]))}. In each state it must sum "
            "to one over the actions that can be taken."
        )
    return policy / policy.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class PseudoLikelihood:
    """One model's likelihood when the future is valued by given choice probabilities, which are called the policy.

    Attributes:
        maximize: `maximize(policy, start, **options)` returns the fit at a policy, searching from any earlier fit
            `start`. With a policy of None it maximises the true likelihood.
        best_reply: `best_reply(fit, policy)` returns today's optimal probabilities at the fit's estimates, for an agent
            who will follow `policy` in the future.
    """

    maximize: Callable[..., Fit]  # of those probabilities, any earlier fit to start from, and changes to the options
    best_reply: Callable[[Fit, Any], Any]  # the probabilities that a fit implies, given the ones that it was made with

    def rounds(self, policy: Any, update: Callable[[Fit, Any], Any], tolerance: float) -> tuple[Fit, Any, int, int]:
        """Fit and update the policy in turn. Return the last fit, its policy, and the numbers of rounds and steps."""
        fit, steps = self.maximize(policy, None), 0
        with Progress("Iterating choice probabilities", unit="round") as progress:
            for rounds in range(1, _MOST_ROUNDS + 1):
                steps += fit.diagnostics.steps
                if not fit.converged or rounds == _MOST_ROUNDS:
                    break
                if np.abs(np.subtract(new := update(fit, policy), policy)).max() <= tolerance:
                    break
                fit, policy = self.maximize(new, fit), new
                progress.advance()
        return fit, policy, rounds, steps

    def iterated(self, policy: Any) -> Fit:
        """Return Aguirregabiria and Mira's (2002) nested pseudo-likelihood estimate.

        The fit counts as converged only if its estimates also maximise the true likelihood.
        """
        with held_warnings():
            fit, _, rounds, steps = self.rounds(policy, self.best_reply, 1e-10)
            last = self.maximize(None, fit, max_steps=0)
        failure = ""
        if not last.converged:
            cause = f"round {rounds} failed: {fit.diagnostics.failure}" if not fit.converged else ""
            failure = cause or f'{rounds} rounds did not reach the maximum of the likelihood. Use method="nfxp".'
        optimizer = f"{fit.diagnostics.optimizer} in {rounds} rounds"
        diagnostics = replace(last.diagnostics, steps=steps, optimizer=optimizer, failure=failure)
        return replace(last, diagnostics=diagnostics).finalize()

    def two_step(self, policy: Any, start: Fit | None, smooths: bool) -> Fit:
        """Return the two-step estimate at the first-stage probabilities `policy`, and warn if those bias it.

        The check fits again with the probabilities that the estimates imply, and measures how far the estimates move.
        If `smooths` is true, the implied probabilities replace the first stage until the estimates stop moving.
        """
        fit = first = self.maximize(policy, start)
        rounds, shifts = 0, np.zeros(1)
        while fit.converged:
            with held_warnings():
                again = self.maximize(policy := self.best_reply(fit, policy), fit)
            shifts = _shifts(fit, again)
            if not (smooths and again.converged and shifts.max() > _SETTLED and rounds < _MOST_SMOOTHING):
                break
            fit, rounds = again, rounds + 1
        if rounds:
            fit = fit.with_remarks(
                "The frequencies' first stage is rough, so the model's own probabilities have replaced it, in "
                f"{rounds} further round{'s' * (rounds > 1)}. That moved {_change(first, fit)}."
            )
        if shifts.max() > _MISLEADING:
            remark = (
                f"The first stage is rough, and the estimates biased: the probabilities that they imply would move "
                f'{_change(fit, again)}. Give smoother probabilities, or use method="iterated_ccp".'
            )
            warn(remark)
            fit = fit.with_remarks(remark)
        return replace(fit, loglik=None)


def _shifts(old: Fit, new: Fit) -> np.ndarray:
    """Return how far each estimate moved, in standard errors."""
    errors = np.fmin(*(np.sqrt(np.diag(fit.cov)) for fit in (old, new)))
    return np.abs(new.vector - old.vector) / np.where(errors > 0, errors, np.inf)


def _change(old: Fit, new: Fit) -> str:
    """Describe the estimate that moved by the most standard errors, as in "theta from 1.3 to 2.6"."""
    at = int(np.argmax(_shifts(old, new)))
    return f"{old.labels[at]} from {old.vector[at]:.3g} to {new.vector[at]:.3g}"
