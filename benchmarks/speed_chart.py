"""Draws the README's chart from the table of speeds in docs/performance.md. `run.py` calls it after each run.

python benchmarks/speed_chart.py
"""

from __future__ import annotations

from common import ROOT

# The chart's label for some rows of the table, by the start of their titles.
SHOWN = {
    "Choo-Siow equilibrium, 60 types a side, half": "Marriage equilibrium, 60 types",
    "Marriage moment matching": "Marriage by moment matching",
    "Panel mixed logit": "Panel mixed logit",
    "Conditional logit": "Conditional logit, 25,000 choices",
    "Nevo's cereals": "Demand for cereals",
    "Automobiles with supply": "Automobiles, with supply",
    "Minivans": "Minivans, with micro moments",
    "Rust's buses": "Rust's bus engines",
    "Weibull fit, 23,596 rows and 30 covariates, against R": "Weibull regression",
    "Placement likelihood": "Placement likelihood and gradient",
    "Deferred acceptance": "Deferred acceptance",
    "Family moments": "Family moments and Jacobian",
    "Sorting, step 1": "Neighbourhood values",
    "2SLS with two absorbed effects, 1,000,000 rows, against R": "2SLS with fixed effects",
}
_LOWEST = 0.01  # the table gives no smaller ratio


def draw() -> None:
    from matplotlib.figure import Figure

    lines = (ROOT / "docs" / "performance.md").read_text().splitlines()
    table = [cells for line in lines if len(cells := line.strip("| ").split(" | ")) >= 8]
    rows = [(label, own) for start, label in SHOWN.items() for own in [x for x in table if x[0].startswith(start)][:1]]
    figure = Figure(figsize=(8.5, 5.4), layout="constrained")
    axes = figure.subplots()
    for place, (_, cells) in enumerate(rows):
        warm, cold = (float(text.lstrip("<").replace(",", "")) for text in cells[5:7])
        axes.plot([cold, warm], [place, place], color="0.75", zorder=1)
        marker = "<" if cells[6].startswith("<") else "o"
        first = "First run, with compiling" * (place == len(rows) - 1)
        axes.scatter(cold, place, marker=marker, facecolor="white", edgecolor="C0", label=first)
        axes.scatter(warm, place, color="C0", label="Later runs" * (not place))
        axes.annotate(cells[5], (max(cold, warm), place), (7, 0), textcoords="offset points", va="center")
    axes.axvline(1, color="0.3", linewidth=0.8, zorder=0)
    axes.set(
        xscale="log", xlim=(_LOWEST / 1.5, 1000), xlabel="How many times as fast as the peer; below 1, we are slower"
    )
    axes.set_xticks([_LOWEST, 0.1, 1, 10, 100], ["≤ 0.01", "0.1", "1", "10", "100"])
    axes.set_yticks(range(len(rows)), [f"{label} ({cells[3]})" for label, cells in rows])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(ROOT / "docs" / "figures" / "speed.png", dpi=110)


if __name__ == "__main__":
    draw()
