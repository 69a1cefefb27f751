"""The simulated table on which other packages' figures for regressions were recorded."""

import numpy as np
import pandas as pd


def simulated(rows=240, clusters=7):
    """`w` and `v` are endogenous. `site` is nested in the clusters `g`, and `year` and `kind` cross them."""
    rng = np.random.default_rng(0)
    t = pd.DataFrame(rng.normal(size=(rows, 6)), columns=["x", "z1", "z2", "z3", "noise", "u"])
    t["g"], t["year"], t["kind"] = (rng.integers(levels, size=rows) for levels in (clusters, 12, 4))
    t["site"] = 3 * t.g + rng.integers(3, size=rows)
    t["x"] += rng.normal(size=clusters)[t.g]
    t["u"] = t.u * (1 + t.z1.abs()) / 2 + 0.5 * rng.normal(size=clusters)[t.g]
    t["w"] = 0.8 * t.z1 + 0.4 * t.z2 + t.u + rng.normal(size=rows)
    t["v"] = t.z3 - 0.5 * t.z1 + t.x - t.u + rng.normal(size=rows)
    t["y"] = 1 + 0.2 * t.x + 0.5 * t.w + t.u + 0.3 * np.sin(t.year)
    t["weight"], t["copies"] = rng.uniform(0.2, 3, rows), rng.integers(0, 4, rows)
    return t
