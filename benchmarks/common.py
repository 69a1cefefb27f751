"""What the benchmarks share. It imports only the standard library, since peers run it in their own environments."""

from __future__ import annotations

import os
import platform
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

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
    """A GPU's peak, or else the whole process's. On Linux, `getrusage` would count its parent's too."""
    if "jax" in sys.modules and (stats := sys.modules["jax"].local_devices()[0].memory_stats()):
        return stats["peak_bytes_in_use"] / 1e9
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def hardware() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor())
    family = next((line.split(": ")[1] for line in lines if line.startswith("cpu family")), None)
    name += f" (family {family})" if family else ""  # a virtual machine may give several generations one name
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def peer_python(name: str, *requirements: str) -> Path:
    """The interpreter of an environment that holds one peer, made on first use."""
    folder = peer_folder(name)
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *requirements], check=True)
        (folder / "installed").touch()
    return folder / "bin" / "python"


def peer_folder(name: str) -> Path:
    return ROOT / f".venv-{name.split()[0]}"


def install_from_conda_forge(name: str, *packages: str) -> bool:
    """Make the environment of a peer that is not a Python package. Return False if that needs a missing micromamba."""
    folder = peer_folder(name)
    if not (folder / "installed").exists():
        if shutil.which("micromamba") is None:
            return False
        options = "--quiet", "--yes", "--override-channels", "--channel", "conda-forge"
        subprocess.run(["micromamba", "create", *options, "--prefix", folder, *packages], check=True)
        (folder / "installed").touch()
    return True


# Reads the table, and then answers each line of input with the number from a new fit.
_R_SERVER = """
given <- commandArgs(trailingOnly = TRUE)
names <- strsplit(given[2], ",")[[1]]
numbers <- readBin(given[1], "double", file.size(given[1]) / 8)
table <- as.data.frame(matrix(numbers, ncol = length(names), dimnames = list(NULL, names)))
%s
requests <- file("stdin", "r")
cat("ready\\n")
while (length(readLines(requests, 1))) {
  cat(sprintf("%%.17g\\n", %s))
  flush(stdout())
}
"""


def in_r(peer: str, table: Any, setup: str, number: str) -> Timed:
    """Return work that evaluates the R expression `number` on a DataFrame of numbers, which R knows as `table`."""
    with tempfile.TemporaryDirectory() as folder:
        script, numbers = Path(folder, "server.R"), Path(folder, "table")
        script.write_text(_R_SERVER % (setup, number))
        table.to_numpy(float).T.tofile(numbers)
        command = [peer_folder(peer) / "bin" / "Rscript", script, numbers, ",".join(table)]
        server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        server.stdout.readline()

    def run() -> float:
        print(file=server.stdin, flush=True)
        return float(server.stdout.readline())

    return Timed(run, float)


class Timed(NamedTuple):
    """Work whose data is ready. `run` waits for its result."""

    run: Callable[[], Any]
    check: Callable[[Any], float] | None = None  # from that result, a number on which the contenders must agree
    share: float = 1.0  # of the whole work, where all of it would take too long


@dataclass(frozen=True)
class Case:
    """A row of the table of speeds. `ours` takes the size as a multiple of the one in the title."""

    title: str
    ours: Callable[[float], Timed]
    peer: str = ""
    theirs: Callable[[], Timed] | None = None
    requirements: tuple[str, ...] = ()  # for a peer that needs an environment of its own
    other_size: float | None = 10  # or a tenth, where the case is as large as is practical
    tolerance: float = 1e-5  # between the contenders' checks
    conda_forge: tuple[str, ...] = ()  # for a peer that `theirs` starts from `peer_folder`, such as a package of R


def converged(fit: Any) -> Any:
    """A fit, once its errors are ready."""
    import jax

    assert fit.converged, fit
    jax.block_until_ready(fit.std_errors)
    return fit
