"""Runs the speed benchmarks, and writes their table in docs/performance.md and their chart in the README.

python benchmarks/run.py [NAME ...]

Each name is the start of some cases', such as `marriage` or `demand.nevo`. Other rows stay as they are. Ours run on
JAX's default device, which is a GPU where there is one.
"""

from __future__ import annotations

import contextlib
import importlib
import json
import os
import re
import select
import statistics
import subprocess
import sys
import time
from typing import Any

import speed_chart
from common import (
    ONE_THREAD,
    ROOT,
    Case,
    hardware,
    install_from_conda_forge,
    median_seconds,
    peak_gigabytes,
    peer_python,
)

SECTIONS = {
    "Marriage": ("marriage", "tastes", "transport"),
    "Discrete choice": ("choice",),
    "Demand": ("demand",),
    "Dynamic choice": ("dynamic",),
    "Durations and placement": ("placement",),
    "Ranked lists and mechanisms": ("ranking",),
    "Family and sorting": ("family", "sorting"),
    "Your own models, and regressions": ("inference", "regression"),
}
MODULES = [module for modules in SECTIONS.values() for module in modules]
PAGE, BEGIN, END = ROOT / "docs" / "performance.md", "<!-- begin: benchmarks/run.py -->", "<!-- end -->"
HEADER = (
    "| Work | Cold | Warm | Peer | Peer's time | Ratio, warm | Ratio, cold | Peak GB | Ten times the size: time, GB |\n"
    "|---|--:|--:|---|--:|--:|--:|--:|--:|"
)
SECONDS_OF_TURNS, TURN = 2.5, 0.3
PATIENCE = 900  # the seconds after which a peer's first call is stopped


def case_named(name: str) -> Case:
    module, _, key = name.partition(".")
    return importlib.import_module(f"{module}_speed").CASES[key]


def serve(name: str, size: str) -> None:
    """Be a `Worker`: time the first call, and answer each request with a warm median."""
    if folder := os.environ.get("JAXMATCH_BENCHMARK_CACHE"):
        importlib.import_module("jaxmatch").cache_compilations(folder)
    if size != "peer":  # a cold time leaves out importing the library, as it does for a peer
        _ = importlib.import_module("jaxmatch").Fit
    timed = case_named(name).theirs() if size == "peer" else case_named(name).ours(float(size))
    began = time.perf_counter()
    result = timed.run()
    first = {"cold": (time.perf_counter() - began) / timed.share, "check": timed.check and float(timed.check(result))}
    print(json.dumps(first), flush=True)
    del result
    for budget in sys.stdin:
        print(median_seconds(timed.run, float(budget)) / timed.share, flush=True)
    print(peak_gigabytes())


class Worker:
    """A process that times one piece of work on request, so that contenders can take turns on a noisy machine."""

    def __init__(self, name: str, size: Any, python: Any = sys.executable, environment: Any = None) -> None:
        self._process = subprocess.Popen(
            [python, "-W", "ignore", __file__, "--serve", name, str(size)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | (environment or {}),
        )
        if size == "peer" and not select.select([self._process.stdout], [], [], PATIENCE)[0]:
            self._process.kill()
            self._process.wait()
            raise TimeoutError
        if not (line := self._process.stdout.readline()):
            raise SystemExit(f"{name} failed at size {size}.")
        self.cold, self.check = json.loads(line).values()
        self._times: list[float] = []
        self._spent = 0.0

    def take_turn(self) -> None:
        if self._spent < SECONDS_OF_TURNS:
            time.sleep(0.15)  # the threads of the contender before are still spinning
            began = time.perf_counter()
            print(TURN, file=self._process.stdin, flush=True)
            self._times.append(float(self._process.stdout.readline()))
            self._spent += time.perf_counter() - began

    def finish(self) -> tuple[float, float]:
        """The warm time, or the first if it took no turn; and the peak memory."""
        return statistics.median(self._times or [self.cold]), float(self._process.communicate()[0])


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}" if value >= 0.01 else "<0.01"


def duration(value: float) -> str:
    return f"{rounded(value)} s" if value >= 0.9995 else f"{rounded(1e3 * value)} ms"


def measured(name: str) -> str:
    case, peers = case_named(name), []
    own = Worker(name, 1)
    if case.theirs is not None:
        python = peer_python(case.peer, *case.requirements) if case.requirements else sys.executable
        with contextlib.suppress(TimeoutError):
            for threads in (None, ONE_THREAD):
                peers.append(Worker(name, "peer", python, threads))
        if peers and own.check is not None and not abs(own.check / peers[0].check - 1) <= case.tolerance:
            raise SystemExit(f"In {name} we find {own.check}, and the peer {peers[0].check}.")
    other = [Worker(name, case.other_size)] if case.other_size else []
    for _ in range(7):
        for worker in (own, *other, *(peer for peer in peers if peer.cold < 10)):  # a peer compiles nothing
            worker.take_turn()
    (warm, peak), best = own.finish(), min((peer.finish()[0] for peer in peers), default=None)
    cells = [case.title, duration(own.cold), duration(warm), case.peer]
    if best is None:
        cells += [f"Stopped after {PATIENCE} s" * (case.theirs is not None), "", ""]
    else:
        cells += [duration(best), rounded(best / warm), rounded(best / own.cold)]
    cells += [f"{peak:.1f}" * (peak > 0.05), ""]  # work that is done in a further process shows none
    for worker in other:
        there, memory = worker.finish()
        cells[-1] = f"{there / warm:.1f}x, {memory:.1f}" if case.other_size > 1 else f"{warm / there:.1f}x from a tenth"
    return f"| {' | '.join(cells)} |"


def machine() -> str:
    code = "import jax; d = jax.devices()[0]; print('JAX', jax.__version__, 'on its', d.platform, 'backend', end='')"
    code += "; print(f' ({d.device_kind})' * (d.platform != 'cpu'))"
    return f"{hardware()}, {subprocess.check_output([sys.executable, '-c', code], text=True).strip()}"


def names_starting(wanted: list[str]) -> list[str]:
    """The cases whose names start in any of these ways, or all cases if none is given."""
    names = [f"{module}.{key}" for module in MODULES for key in importlib.import_module(f"{module}_speed").CASES]
    if unknown := [start for start in wanted if not any(name.startswith(start) for name in names)]:
        raise SystemExit(f"No case starts with {unknown[0]}. There are {', '.join(names)}.")
    return [name for name in names if name.startswith(tuple(wanted or [""]))]


def write_tables(heading: str, row: str) -> None:
    """Put a new row among the page's others. Rows that were measured on other hardware are dropped."""
    before, tables, after = re.split(f"{BEGIN}|{END}", PAGE.read_text())
    by_title = {line.split(" | ")[0][2:]: line for line in (*(tables.splitlines() if heading in tables else ()), row)}
    lines = [before + BEGIN, "", heading, ""]
    for section, modules in SECTIONS.items():
        titles = (case_named(name).title for name in names_starting([f"{module}." for module in modules]))
        if rows := [by_title[title] for title in titles if title in by_title]:
            lines += [f"### {section}", "", HEADER, *rows, ""]
    PAGE.write_text("\n".join([*lines, END + after]))


def main(wanted: list[str]) -> None:
    heading = f"Measured on {machine()}."
    for name in names_starting(wanted):
        case = case_named(name)
        if case.conda_forge and not install_from_conda_forge(case.peer, *case.conda_forge):
            print(f"{name} is left out, since installing {case.peer} needs micromamba.", flush=True)
            continue
        print(row := measured(name), flush=True)
        write_tables(heading, row)
    speed_chart.draw()


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1:2] == ["--serve"] else main(sys.argv[1:])
