"""What the benchmarks share. It imports only the standard library, since peers run it in their own environments."""

from __future__ import annotations

import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("JAXMATCH_DATA", ROOT.parent / "shared" / "data"))
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def median_seconds(work: Callable[[], Any], budget: float) -> float:
    """The median over as many calls as fit in the budget, and at least one."""
    end = time.perf_counter() + budget
    times = [seconds(work)]
    while time.perf_counter() < end:
        times.append(seconds(work))
    return statistics.median(times)


def peak_gigabytes() -> float:
    """The whole process's peak resident memory. On Linux, `getrusage` would count its parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def hardware() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor())
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def in_fresh_process(script: str, *arguments: Any) -> Any:
    """Run a benchmark's own script with arguments, and read the JSON that it prints last."""
    done = subprocess.run([sys.executable, script, *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def dispatch(roles: dict[str, Callable[..., Any]], cases: dict[str, Callable[[], Any]]) -> None:
    """Play the role that the first argument names, in a child process. Otherwise run the cases named, or all."""
    if sys.argv[1:] and sys.argv[1] in roles:
        roles[sys.argv[1]](*sys.argv[2:])
    else:
        print(hardware())
        for case in sys.argv[1:] or cases:
            cases[case]()


def peer_python(name: str, *requirements: str) -> Path:
    """The interpreter of an environment that holds one peer, made on first use."""
    folder = ROOT / f".venv-{name}"
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *requirements], check=True)
        (folder / "installed").touch()
    return folder / "bin" / "python"


def serve(work: Callable[[], Any], report: Callable[[], dict[str, Any]]) -> None:
    """Be a `Worker`: time the first call, and then answer each request with a warm median."""
    cold = seconds(work)
    print(json.dumps({"cold": cold, **report()}), flush=True)
    for budget in sys.stdin:
        print(median_seconds(work, float(budget)), flush=True)


class Worker:
    """A process that times one piece of work on request, so that contenders can take turns on a noisy machine."""

    def __init__(self, command: list[Any], environment: dict[str, str] | None = None) -> None:
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | (environment or {})
        )
        self.first = json.loads(self._process.stdout.readline())
        self.times: list[float] = []

    def take_turn(self, budget: float) -> None:
        time.sleep(0.2)  # the threads of the contender before are still spinning
        print(budget, file=self._process.stdin, flush=True)
        self.times.append(float(self._process.stdout.readline()))

    def finish(self) -> float:
        self._process.communicate()
        return statistics.median(self.times)
