"""Ratios of the matchmaker's preferences, which are free of their common scale."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.inference import Estimates, fieller
from jaxmatch.models.placement.data import REASONS
from jaxmatch.models.placement.kernels.payoffs import PREFERENCES

_LABELS = tuple(f"{name}[{reason}]" for name in PREFERENCES for reason in REASONS)
_USUAL = "phi[disruption]"  # the default denominator, which data like the paper's determine best


def _preferences(params: dict[str, Array]) -> Array:
    return jnp.concatenate([params[name] for name in PREFERENCES])


def preference_ratios(fit: Estimates, denominator: str | None, level: float) -> pd.DataFrame:
    table = fit.derive(_preferences).tidy().set_axis(list(_LABELS))
    used = [label for label in _LABELS if table["estimate"][label] != 0 or table["std_error"][label] > 0]
    if denominator is None and used:
        denominator = _USUAL if _USUAL in used else used[0]
    if denominator not in used or len(used) < 2:
        raise InputError(
            f"A ratio needs two preferences that are not held at zero, one of them as the denominator. This fit has "
            f"{listing(used) or 'none'}."
        )
    numerators = [label for label in used if label != denominator]
    above, below = np.array([_LABELS.index(label) for label in numerators]), _LABELS.index(denominator)

    def parts(params: dict[str, Array]) -> tuple[Array, Array]:
        return _preferences(params)[above], _preferences(params)[below]

    sets = fieller(fit, parts, level, names=[f"{label} / {denominator}" for label in numerators])
    columns = {
        "estimate": table["estimate"][numerators].to_numpy() / table["estimate"][denominator],
        "ci_low": [own.intervals[0][0] for own in sets.values()],
        "ci_high": [own.intervals[-1][1] for own in sets.values()],
    }
    gaps = [(x.intervals[0][1], x.intervals[1][0]) if len(x.intervals) > 1 else (np.nan, np.nan) for x in sets.values()]
    columns |= dict(zip(("excluded_low", "excluded_high"), np.transpose(gaps), strict=True))
    return pd.DataFrame(columns, pd.Index(list(sets), name="ratio"))


def remarks(fit: Estimates) -> list[str]:
    """Return a sentence with the ratios for a fit's summary, if there are any to estimate."""
    is_preference = np.isin(fit.labels, _LABELS)
    if np.sum(is_preference & ~fit.is_fixed) < 2 or fit.lacks_std_error[is_preference].any():
        return []
    table = preference_ratios(fit, None, 0.95)
    parts = [
        f"{label.partition(' / ')[0]} {x.estimate:.3g} "
        + (f"[{x.ci_low:.3g}, {x.ci_high:.3g}]" if np.isfinite(x.ci_low) else "(unbounded)")
        for label, x in table.iterrows()
    ]
    below = table.index[0].partition(" / ")[2]
    return [f"Ratios to {below}, with 95% Fieller intervals from the original errors: {'; '.join(parts)}."]
