"""Run the counterfactuals of Robinson-Cortés (2019) on simulated data, for docs/validation/placement.md.

python benchmarks/placement_figures.py [FIT]

It fits the data of seed 0, unless it is given a file with that fit. It prints our numbers beside the paper's, and
writes the counterparts of the paper's Figures 1 to 9 to docs/figures/placement-{thickness,relatives,agency}.png.
"""

from __future__ import annotations

import math
import sys

import pandas as pd
from common import ROOT

import jaxmatch as jm
from jaxmatch.models import placement

OUTCOMES = ["disruption", "exit", "emancipation", "log_duration_if_disruption", "log_duration_if_exit", "log_duration"]
BENCHMARK = placement.Scenario(pool_regions=True, every=math.inf)
FAMILIES = {
    "thickness": (
        [*placement.thicker_markets(), BENCHMARK],
        [*OUTCOMES, "distance", "waiting_days", "placements_per_child"],
    ),
    "relatives": (placement.more_homes("relatives"), OUTCOMES),
    "agency": (placement.more_homes("agency"), OUTCOMES),
}
PAPER = {  # the outcomes that its section 7 reports
    ("baseline", "disruption"): 0.5261,
    ("baseline", "distance"): 20.43,
    ("baseline", "placements_per_child"): 2.11,
    ("pooled", "disruption"): 0.4843,
    ("pooled", "distance"): 9.5,
    ("pooled", "placements_per_child"): 1.94,
    ("relatives +25% intensive", "disruption"): 0.4582,
    ("relatives +25% extensive", "disruption"): 0.478,
    ("agency +25% intensive", "disruption"): 0.51,
    ("agency +25% extensive", "disruption"): 0.538,
}


def main(saved: list[str]) -> None:
    *tables, truth = placement.simulate(0)
    model = placement.Placement(*tables, placement.SIMULATED_FORMULA)
    fit, found = jm.load(saved[0]) if saved else model.fit(), []
    options = {"pair_columns": placement.distance_to_school, "frailties": "unseen", "baseline": "observed"}
    (folder := ROOT / "docs" / "figures").mkdir(exist_ok=True)
    for name, (scenarios, outcomes) in FAMILIES.items():
        found.append(model.counterfactuals(fit, scenarios, replicates=40, **options))
        figure = placement.plot_counterfactuals(found[-1], outcomes, title="Simulated data")
        figure.savefig(folder / f"placement-{name}.png", dpi=70)
    table = pd.concat(found).groupby(level=[0, 1]).first().loc[list(PAPER)].assign(paper=PAPER.values())
    print(table.round(3).to_string())

    print("Pooling, at the true parameters")
    for frailties, baseline in [("unseen", "observed"), ("unseen", "solved"), ("selected", "solved")]:
        options |= {"frailties": frailties, "baseline": baseline}
        pooled = model.counterfactuals(truth, placement.Scenario(pool_regions=True), replicates=10, **options)
        print(frailties, baseline, pooled["estimate"].unstack()[["disruption", "distance"]].round(3).T.to_dict("index"))


if __name__ == "__main__":
    main(sys.argv[1:])
