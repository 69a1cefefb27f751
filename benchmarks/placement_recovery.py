"""Recovery of the placement model on simulated data of the paper's size, by the default fit.

python benchmarks/placement_recovery.py [--tastes] [--seeds FIRST END] [--keep FOLDER]

With `--tastes` the true taste variances are large. With `--keep`, fits are saved in that folder and read from it, so
several processes can share the seeds, and a last one prints the tables.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import hardware

import jaxmatch as jm
from jaxmatch.models import placement
from jaxmatch.models.placement.kernels.payoffs import PREFERENCES, prospects

# Standard deviations of 0.3 and 0.4, where the smoothing is 0.1 and a frailty moves a payoff by about 0.2.
LARGE_TASTES = {"child_taste_root": np.diag([0, 0.3, 0.3]), "home_taste_root": np.diag([0, 0.4])}


def scale(tables: list[pd.DataFrame], truth: dict[str, np.ndarray], fit: jm.Fit) -> float:
    """Return the slope, within markets, of pairs' payoffs under the estimated preferences on those under the true."""
    pairs = tables[2].merge(tables[0]).merge(tables[1])
    log_k = jm.design(placement.SIMULATED_FORMULA, pairs).matrix @ truth["beta"]
    log_k += np.random.default_rng(0).normal(size=log_k.shape) @ truth["frailty_root"].T
    both = truth, truth | {name: np.asarray(fit.params[name]) for name in PREFERENCES}
    payoffs = pd.DataFrame(
        np.column_stack([prospects(x, log_k, np.log(pairs["horizon"].to_numpy()))[:, 0] for x in both])
    )
    true, estimated = (payoffs - payoffs.groupby(pairs["market"]).transform("mean")).to_numpy().T
    return float(true @ estimated / (true @ true))


def recover(seed: int, params: dict[str, np.ndarray] | None, path: Path) -> dict[str, float]:
    *tables, truth = placement.simulate(seed, params=params)
    model, messages = placement.Placement(*tables, placement.SIMULATED_FORMULA), path.with_suffix(".json")
    if not messages.exists():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit().save(path)
        messages.write_text(json.dumps([str(warning.message) for warning in caught]))
        jax.clear_caches()
    fit, warned = jm.load(path), json.loads(messages.read_text())
    true = pd.Series(np.concatenate([truth[name].ravel() for name in fit.params]), fit.labels)
    table, has_tastes = fit.tidy(), bool(np.any(fit.params["home_taste_root"]))
    row = {
        "warned": bool(warned),
        "freed the tastes": has_tastes,
        "freed a second frailty": bool(fit.params["frailty_root"][1, 1]),
        "steps": fit.diagnostics.steps,
        "scale": scale(tables, truth, fit),
    }
    row["more draws"] = fit.specification["has more draws"]
    print(seed, row, *warned, flush=True)
    covers = (table["ci_low"] <= true) & (true <= table["ci_high"])
    row |= {f"covers {name}": covers[covers.index.str.startswith(name + "[")].mean() for name in ("beta", "shape")}
    row |= {f"covers {label}": covers[label] for label in ("gamma[disruption]", "gamma[exit]")}
    row |= {f"covers {label}": covers[label] for label in table.index[~fit.is_fixed] if label.startswith(PREFERENCES)}
    row["noise"] = max((x for label, x in fit.noise_ratios.items() if label.startswith(PREFERENCES)), default=np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmatchWarning)
        for label, x in model.preference_ratios(fit).iterrows():
            ratio = np.divide(*true[label.split(" / ")])
            row[f"covers {label}"] = x.ci_low <= ratio <= x.ci_high and not x.excluded_low < ratio < x.excluded_high
            row["bounded"] = np.isfinite(x.ci_low)
    variances = fit.derive(lambda p: {k: jax.numpy.diag(x) for k, x in model.covariances(p).items()}).tidy()
    true_variances = {f"{k}[{i}]": x for k, own in model.covariances(truth).items() for i, x in enumerate(np.diag(own))}
    for label, x in variances.iterrows():
        value = true_variances[label]
        if value > 0.05:
            row |= {f"{label} over its truth": x.estimate / value, f"covers {label}": x.ci_low <= value <= x.ci_high}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tastes", action="store_true", help="simulate with large taste variances")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 40), help="the first seed, and one past the last")
    parser.add_argument("--keep", type=Path, help="a folder for the fits")
    given = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as temporary:
        folder, params = given.keep or Path(temporary), LARGE_TASTES if given.tastes else None
        folder.mkdir(exist_ok=True)
        rows = [recover(seed, params, folder / f"{'tastes' * given.tastes}{seed}.fit") for seed in range(*given.seeds)]
    table = pd.DataFrame(rows).astype(float).describe(percentiles=[0.1, 0.5, 0.9]).T
    print(table.drop(columns=["count", "std"]).round(3).to_string())


if __name__ == "__main__":
    main()
