"""How often 95% intervals cover the truth in an entry-and-exit model with two unobserved types.

python benchmarks/dynamic_coverage.py [PANELS] [METHOD]

Each simulated panel has 1,000 markets over 15 periods. The transition is estimated from the same panel.
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
from common import ROOT

sys.path.append(str(ROOT / "tests" / "models" / "dynamic"))
import entry_and_exit as study

CHANGE = "long-run change in activity if entry is free"


def main(panels: int, method: str) -> None:
    known, true, rows = study.model(study.simulate(0), study.TRANSITION), study.TRUTH, []
    change = known.long_run(true | {"entry": 0.0}) - known.long_run(true)
    truth = np.array([*true["profit"], true["slope"], true["entry"], true["type_shares"][0], change[:, 1].sum()])
    for seed in range(panels):
        model = study.model(study.simulate(seed))
        fit = model.fit(study.START, method)
        policy = model.counterfactual(fit, params={"entry": 0.0}).loc[[("change", "action 1")]].set_axis([CHANGE])
        found = pd.concat([fit.tidy()[:5], policy])
        rows.append(found.assign(covers=(found["ci_low"] < truth) & (truth < found["ci_high"]) & fit.converged))
        rows[-1]["converged"] = fit.converged
    summary = {"mean": ("estimate", "mean"), "spread": ("estimate", "std"), "error": ("std_error", "mean")}
    summary |= {"coverage": ("covers", "mean"), "converged": ("converged", "mean")}
    print(pd.concat(rows).groupby(level=0, sort=False).agg(**summary).assign(truth=truth).round(4).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300, sys.argv[2] if sys.argv[2:] else "nfxp")
