"""The parts that the trust regions share: the radius, the proposed step, and the verdict on it."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.inference.problem.quadratic import Quadratic, Spectrum
from jaxmatch.numerics.control_flow import array_module, cond

LONGEST_LOG_STEP = 5.0  # in a coordinate that is a log or log odds


def first_radius(here: Quadratic) -> Any:
    """Return the first radius: the length of Newton's step, cut short if it predicts an implausibly large gain."""
    xp = array_module(here.value)
    newton, slope = xp.linalg.norm(here.newton * here.scale), xp.linalg.norm(here.gradient / here.scale)
    radius = xp.where((slope > 0) & (here.magnitude > 0), xp.minimum(newton, 100 * here.magnitude / slope), newton)
    way_out = 0.1 * xp.sqrt(xp.where(here.magnitude == 0, 1.0, here.magnitude))
    return xp.where(here.is_saddle, xp.maximum(radius, way_out), radius)[()]


def next_radius(radius: Any, length: Any, ratio: Any) -> Any:
    """Return the radius after a step of some length, whose gain was `ratio` times the predicted one."""
    xp = array_module(ratio)
    shrunk = length * xp.where(xp.isfinite(ratio), 0.25, 0.1)
    return xp.where(ratio < 0.25, shrunk, xp.maximum(radius, 3 * length * (ratio > 0.75)))[()]


def propose(here: Quadratic, radius: Any, longest: Any) -> tuple[Any, Any, Any]:
    """Return a step, its scaled length and its predicted gain. No coordinate moves beyond `longest`, however flat."""
    xp = array_module(here.value)
    length = xp.linalg.norm(here.newton * here.scale)

    def along(spectrum: Spectrum, weights: Any) -> tuple[Any, Any, Any]:
        return spectrum.vectors @ weights, xp.linalg.norm(weights), spectrum.gain(weights)

    def shortened(spectrum: Spectrum, weights: Any) -> tuple[Any, Any, Any]:
        stiffer = here.spectrum(xp.maximum(here.scale, radius / longest))
        is_faint = spectrum.is_saddle & ~stiffer.is_saddle  # beside the wrong bound, the way out is faint
        return cond(is_faint, lambda: along(spectrum, weights), lambda: along(stiffer, stiffer.within(radius)))

    def within_region() -> tuple[Any, Any, Any]:
        spectrum = cond(here.is_clearly_convex, lambda: here.spectrum(here.scale), lambda: here.eigen)
        weights = spectrum.within(radius)
        excess = (abs(spectrum.vectors @ weights) / longest).max(initial=0)
        return cond(excess > 1, lambda: shortened(spectrum, weights / excess), lambda: along(spectrum, weights))

    newton_fits = here.is_clearly_convex & (length <= radius) & (abs(here.newton) <= longest).all()
    return cond(newton_fits, lambda: (here.newton, length, -here.gradient @ here.newton / 2), within_region)


def highest_acceptable(here: Quadratic, gain: Any) -> Any:
    """Return the value above which a trial point is refused without a look at its derivatives."""
    return here.value + array_module(gain).where(gain < here.noise, 2 * here.noise, -1e-4 * gain)


def gain_ratio(here: Quadratic, there: Quadratic, value: Any, gain: Any) -> Any:
    """Return the actual gain over the predicted one. A step is accepted if this exceeds 1e-4.

    `value` is the trial point's. `there` is its model, and is read only if the value is acceptable.
    """
    xp, actual = array_module(value), here.value - value
    is_too_fine = (gain < here.noise) & (abs(actual) < 2 * here.noise)  # then only the gradients can tell
    actual = xp.where(is_too_fine, (here.gradient + there.gradient) @ (here.point - there.point) / 2, actual)
    return xp.where((value <= highest_acceptable(here, gain)) & ~there.is_finite, -np.inf, actual / gain)[()]
