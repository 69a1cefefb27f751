"""How the inference layer scales: compilations and memory over a bootstrap, and a logit of a million rows.

python benchmarks/inference_scale.py
"""

from __future__ import annotations

import json
import statistics
import sys
from pathlib import Path
from typing import Any

import numpy as np
from common import hardware, in_fresh_process, peak_gigabytes, seconds


def simulated_logit(rows: int, columns: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    return {"X": X, "y": 1.0 * (X @ np.linspace(-0.3, 0.3, columns) + rng.logistic(size=rows) > 0)}


def logit(beta: Any, data: dict[str, Any]) -> Any:
    import jax

    return jax.nn.log_sigmoid((2 * data["y"] - 1) * (data["X"] @ beta))


def resident_gigabytes() -> float:
    """Memory in use now on Linux, and the peak elsewhere."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e9 for line in lines if line.startswith("VmRSS")), peak_gigabytes())


def bootstrap() -> dict[str, Any]:
    import jax

    import jaxmatch as jm

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
    data, memory, compiled = simulated_logit(20_000, 10), [], []
    clusters = np.random.default_rng(1).integers(500, size=20_000)

    def estimate(weights: np.ndarray) -> jm.Fit:
        fit = jm.mle(logit, np.zeros(10), data, weights=weights)
        memory.append(resident_gigabytes())
        compiled.append(sum(event.endswith("backend_compile_duration") for event in events))
        return fit

    elapsed = seconds(lambda: jm.bootstrap(estimate, clusters, replicates=200))
    return {"first": compiled[0], "later": compiled[-1] - compiled[0], "memory": memory[10::95], "seconds": elapsed}


def large(rows: int, peer: bool) -> dict[str, float]:
    data, errors = simulated_logit(rows, 50), []
    if peer:
        from statsmodels.discrete.discrete_model import Logit

        def fit() -> None:
            errors.append(Logit(data["y"], data["X"], check_rank=False).fit(disp=0).bse[0])
    else:
        import jaxmatch as jm

        def fit() -> None:
            errors.append(float(jm.mle(logit, np.zeros(50), data).std_errors.block_until_ready()[0]))

    cold, *warm = (seconds(fit) for _ in range(4))
    return {"cold": cold, "warm": statistics.median(warm), "peak": peak_gigabytes(), "error": errors[0]}


def main() -> None:
    print(hardware())
    found = in_fresh_process(__file__, "bootstrap")
    print(
        "\n200 refits over 500 clusters (20,000 rows, 10 parameters) in {seconds:.1f} s: {first} compilation in the "
        "first fit and {later} after it.\nMemory after refits 10, 105 and 200 (GB): ".format(**found)
        + ", ".join(f"{value:.3f}" for value in found["memory"])
    )
    print("\n| rows | cold (s) | warm (s) | peak (GB) | statsmodels (s) | its peak (GB) | ratio warm | gap in errors |")
    print("|--:|--:|--:|--:|--:|--:|--:|--:|")
    times = []
    for rows in (100_000, 1_000_000):
        ours, peer = (in_fresh_process(__file__, who, rows) for who in ("ours", "peer"))
        cells = [f"{value:.2f}" for value in (ours["cold"], ours["warm"], ours["peak"], peer["warm"], peer["peak"])]
        ratio, gap = peer["warm"] / ours["warm"], abs(ours["error"] / peer["error"] - 1)
        print(f"| {rows:,} | {' | '.join(cells)} | {ratio:.2f} | {gap:.0e} |")
        times.append(np.array([ours["cold"], ours["warm"]]))
    print("\nTen times the rows take {:.1f} times as long cold, and {:.1f} warm.".format(*times[1] / times[0]))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(bootstrap() if sys.argv[1] == "bootstrap" else large(int(sys.argv[2]), sys.argv[1] == "peer")))
    else:
        main()
