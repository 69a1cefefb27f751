"""Progress of long work, kept on disk so that it can resume."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, warn
from jaxmatch.parallel.resources import everyone
from jaxmatch.report import archive
from jaxmatch.report.progress import Progress

PathLike = str | os.PathLike[str]


class Interrupted(KeyboardInterrupt):
    """The exception raised by Ctrl-C during a fit, bootstrap or Monte Carlo study, after the work so far is saved.

    It is a `KeyboardInterrupt`. To resume, repeat the call with `checkpoint=error.checkpoint`.

    Attributes:
        checkpoint: The file that holds the work so far. It is a temporary file if the call had no `checkpoint`.

    Examples:
        >>> calls = []
        >>> def estimate(weights):
        ...     calls.append(weights)
        ...     if len(calls) == 50:
        ...         raise KeyboardInterrupt  # as Ctrl-C does
        ...     return np.average(np.arange(10.0), weights=weights)
        >>> try:
        ...     jm.bootstrap(estimate, 10, checkpoint="mean.checkpoint")
        ... except jm.Interrupted as error:
        ...     saved = error.checkpoint
        >>> len(jm.bootstrap(estimate, 10, checkpoint=saved).draws)
        200
    """

    def __init__(self, checkpoint: Path) -> None:
        super().__init__(f"The work so far is saved. To resume, run it again with checkpoint={str(checkpoint)!r}.")
        self.checkpoint = checkpoint


class Checkpoint:
    """The latest state of each named stage of some work."""

    def __init__(self, path: PathLike | None, name: str, numbers: np.ndarray, progress: Progress) -> None:
        self.path, self.progress = path, progress
        self._identity = {"name": name, "numbers": np.asarray(numbers, dtype=float)}
        self.stages: dict[str, dict[str, Any]] = {}
        self._due, self._has_warned = 0.0, False
        if path is not None and os.path.exists(os.path.expanduser(path)):
            with archive.reading(path, "checkpoint") as saved:
                same = saved["name"] == name and saved["numbers"].shape == np.shape(numbers)
                if not (same and np.allclose(saved["numbers"], numbers, rtol=1e-9, atol=1e-12, equal_nan=True)):
                    raise InputError(
                        f"The checkpoint {path} is from other data, starting values or options. Use the same ones, "
                        "or give another path to start afresh."
                    )
                self.stages = saved["stages"]
        elif path is not None:
            self.write(path)  # a path that cannot be written should fail before the work, not after
        if path is not None:
            self.stages = everyone(self.stages)[0]  # the processes of one fit must resume alike

    @classmethod
    def of(cls, stages: dict[str, dict[str, Any]], progress: Progress) -> Checkpoint:
        """Return a checkpoint that starts from the given stages and is kept only in memory."""
        record = cls(None, "", np.zeros(0), progress)
        record.stages = dict(stages)
        return record

    def save(self, stage: str, **state: Any) -> None:
        """Record a stage's state, and write the file unless writing would then take over 5% of the running time."""
        self.stages[stage] = state
        if self.path is not None and time.monotonic() >= self._due:
            began = time.monotonic()
            self.write_or_warn(self.path)
            self._due = began + 20 * (time.monotonic() - began)

    def write_or_warn(self, path: PathLike) -> None:
        """Write the file. The work goes on if that fails, as when the disk is full, and there is one warning."""
        try:
            self.write(path)
        except InputError as error:
            if not self._has_warned:
                warn(f"The work goes on, but it could not be resumed if it stopped: {error}")
            self._has_warned = True

    def write(self, path: PathLike) -> None:
        archive.write(path, "checkpoint", self._identity | {"stages": self.stages})


@contextmanager
def checkpointing(path: PathLike | None, name: str, numbers: np.ndarray, progress: Progress) -> Iterator[Checkpoint]:
    """Keep a checkpoint of the work that `name` and `numbers` identify. Ctrl-C saves it even if no path was given."""
    with progress:
        record = Checkpoint(path, name, numbers, progress)
        try:
            yield record
        except KeyboardInterrupt:
            if path is None and not (progress.outermost and record.stages):
                raise
            path = path or Path(tempfile.mkdtemp(prefix="jaxmatch-")) / "interrupted.checkpoint"
            raise Interrupted(Path(path)) from None
        finally:
            if path is not None:
                record.write_or_warn(path)
