"""The noise that a finite number of draws puts into the estimates of a simulated likelihood."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.inference.results.fit import Fit
from jaxmatch.numerics.factors import gram


class Noise(NamedTuple):
    """The simulation's error in the summed scores, at the estimate."""

    variance: np.ndarray  # over sets of draws
    doubled: np.ndarray  # their change if the first fresh set joins the fit's own draws

    @classmethod
    def of(
        cls, own: tuple[np.ndarray, np.ndarray], fresh: Iterable[tuple[np.ndarray, np.ndarray]], weights: np.ndarray
    ) -> Noise:
        """Each set of draws gives the rows' log-likelihoods and scores. The rows' errors must be independent."""
        from scipy.special import expit

        count, total, squares, doubled = 1, 0 * own[1], np.zeros(()), np.zeros(own[1].shape[1])
        for values, scores in fresh:
            changes = scores - own[1]
            doubled = (weights * expit(values - own[0])) @ changes if count == 1 else doubled
            count, total, squares = count + 1, total + changes, squares + gram(changes, weights**2)
        if count == 1:
            raise InputError("The iterator in fresh_draws is empty. One that has been used before must be made anew.")
        return cls((squares - gram(total, weights**2) / count) / (count - 1), doubled)

    def added_to(self, rules: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the variances of the summed scores with this noise, in units in which the Hessian is the identity.

        The scores' outer product holds the noise already, so a sandwich needs no change. The noise lowers the inverse
        of that product, so there it is added twice: once to undo that, and once for itself.
        """
        times = {"hessian": 1, "opg": 2}
        return {name: rule + times[name] * rule @ self.variance @ rule for name, rule in rules.items()}

    def reported(self, fit: Fit, is_added: bool) -> Fit:
        """Return the fit with the noise among its diagnostics."""
        loading, errors = fit._basis.loading, fit._errors
        sizes = np.sqrt(np.maximum(np.sum(loading @ self.variance * loading, axis=1), 0.0))
        known = [(k, label) for k, label in enumerate(fit._labels) if errors[k] > 0]
        noise = {label: float(sizes[k]) for k, label in known}
        # A row that counts w times has one set of draws, but a plain sandwich counts their noise w times, not w**2.
        rows = fit._rows
        is_short = fit._variance.terms[0][0].is_sandwich and not rows.clusters and rows.weight_kind == "frequency"
        is_added = is_added and not (is_short and rows.multipliers.max() > 1)
        shift = {label: float(loading[k] @ self.doubled / errors[k]) for k, label in known if is_added}
        checks = replace(fit.diagnostics, simulation_noise=noise, draws_shift=shift, adds_noise=is_added)
        return replace(fit, diagnostics=checks)
