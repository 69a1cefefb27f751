"""Times the cases of `run.py` on this checkout and on a released commit, which take turns.

python benchmarks/against_release.py [--commit fba50c4] [--colds 3] [--cached | --first] [NAME ...]

With `--cached` it instead compares a first fit with that of a second process, under `jm.cache_compilations`. With
`--first` it times only one first fit of each, which suits cases that take minutes.
"""

from __future__ import annotations

import argparse
import statistics
import subprocess
import tempfile
from pathlib import Path

from common import ROOT
from run import Worker, case_named, duration, names_starting, rounded

LONG = 20  # seconds, beyond which a case is started only once


def against(name: str, released: Path, colds: int) -> str:
    times: list[list[float]] = [[], []]
    while True:
        workers = [Worker(name, 1, environment={"PYTHONPATH": str(folder)}) for folder in (ROOT, released)]
        for own, worker in zip(times, workers, strict=True):
            own.append(worker.cold)
        if len(times[0]) == colds or workers[0].cold > LONG:
            break
        for worker in workers:
            worker.finish()
    ours, theirs = workers
    if ours.check is not None and not abs(ours.check / theirs.check - 1) <= case_named(name).tolerance:
        raise SystemExit(f"In {name} we find {ours.check}, and the release {theirs.check}.")
    for _ in range(7):
        for worker in workers:
            worker.take_turn()
    cells = []
    for now, then in (map(statistics.median, times), [worker.finish()[0] for worker in workers]):
        cells += [duration(now), duration(then), f"{then / now:.2f}"]
    return f"| {case_named(name).title} | {' | '.join(cells)} |"


def first(name: str, released: Path) -> str:
    (now, peak), (then, their_peak) = (
        Worker(name, 1, environment={"PYTHONPATH": str(folder)}).finish() for folder in (ROOT, released)
    )
    cells = duration(now), duration(then), f"{then / now:.1f}", f"{peak:.1f}", f"{their_peak:.1f}"
    return f"| {case_named(name).title} | {' | '.join(cells)} |"


def cached(name: str, colds: int) -> str:
    def first_fit(**environment: str) -> float:
        worker = Worker(name, 1, environment=environment)
        worker.finish()
        return worker.cold

    with tempfile.TemporaryDirectory() as folder:
        first_fit(JAXMATCH_BENCHMARK_CACHE=folder)
        pairs = [(first_fit(), first_fit(JAXMATCH_BENCHMARK_CACHE=folder)) for _ in range(colds)]
    cold, second = map(statistics.median, zip(*pairs, strict=True))
    return f"| {case_named(name).title} | {duration(cold)} | {duration(second)} | {rounded(second / cold)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the starts of cases' names")
    parser.add_argument("--commit", default="fba50c4", help="the release to compare with")
    parser.add_argument("--colds", type=int, default=3, help="new processes for each cold time")
    parser.add_argument("--cached", action="store_true", help="time a second process that finds compiled programs")
    parser.add_argument("--first", action="store_true", help="time one first fit of each, and its peak memory")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", given.commit, "jaxmatch"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        columns = "Cold | Second process | Share" if given.cached else "Cold | Release | Ratio | Warm | Release | Ratio"
        print(f"| Work | {'Cold | Release | Ratio | Peak GB | Release' if given.first else columns} |")
        for name in names_starting(given.names):
            if given.first:
                print(first(name, Path(folder)), flush=True)
            else:
                print(
                    cached(name, given.colds) if given.cached else against(name, Path(folder), given.colds), flush=True
                )


if __name__ == "__main__":
    main()
