"""How the default placement fit grows from 59 days to a year. Each fit is cold, in a process of its own.

python benchmarks/placement_year.py SEED [SEED ...]
"""

from __future__ import annotations

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from common import hardware


def timed(seed: int, days: int) -> str:
    from jaxmatch.models import placement

    warnings.simplefilter("ignore")  # of Bethe's approximation in the largest markets
    tables, start = placement.simulate(seed, days=days)[:3], time.perf_counter()
    fit = placement.Placement(*tables, placement.SIMULATED_FORMULA).fit()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    remarks = " ".join(fit.diagnostics.remarks)
    frees, repeats = "test rejects" in remarks, "repeated on more" in remarks
    return f"{seed=} {days=}: {seconds:.0f} s, {peak:.1f} GB, {fit.converged=}, {frees=}, {repeats=}"


if __name__ == "__main__":
    print(hardware())
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for seed in map(int, sys.argv[1:]):
            for days in (59, 365):
                print(pool.submit(timed, seed, days).result(), flush=True)
