"""What every command shares: reading files, showing and keeping results, and writing example inputs."""

from __future__ import annotations

import inspect
import io
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import typer
from typer import Option

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.frames.files import read_any
from jaxmatch.inference.comparison import compare, plot_coefficients
from jaxmatch.inference.fit import Fit
from jaxmatch.report.grids import frame_as_text
from jaxmatch.report.tables import Table
from jaxmatch.report.writing import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Example(NamedTuple):
    """Simulated input for a command."""

    description: str
    tables: dict[str, pd.DataFrame]  # by file name, in the order of the arguments
    options: dict[str, Any]
    truth: Mapping[str, Any]  # by parameter


def _write(path: Path, content: str | bytes) -> None:
    with replacing(path) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


def _make_folder(folder: Path, overwrite: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not overwrite and (taken := sorted(path.name for path in folder.iterdir())):
            raise InputError(f"{folder} already holds {listing(taken, 3)}. Choose a new folder, or pass --overwrite.")
    except OSError as error:
        raise InputError(f"{folder} cannot be used as a folder: {error.strerror or error}. Choose another.") from None


def _as_text(label: Any) -> Any:
    """A spreadsheet would run a label that starts like a formula."""
    return f"'{label}" if isinstance(label, str) and re.match(r"[=@]|\+.*[(|]", label) else label


@dataclass
class Run:
    """One use of a command."""

    out: Path | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    renamed: Iterable[str] = ()
    fit: Fit | None = None
    _inputs: list[Path] = field(default_factory=list)

    def read(self, path: Any) -> Any:
        """A demo passes tables in place of paths."""
        if path is None or isinstance(path, pd.DataFrame):
            return path
        self._inputs.append(Path(path))
        return read_any(Path(path), **self.reading)

    def columns(self, *roles: str) -> dict[str, Any]:
        """The columns named by `--column`."""
        found = {}
        for role, equals, name in (text.partition("=") for text in self.renamed):
            if not (equals and name):
                raise InputError(f"Write --column as ROLE=NAME, such as --column {roles[0]}=my_{roles[0]}.")
            check_choice("--column's role", role.replace("-", "_"), roles)
            found[role.replace("-", "_")] = name
        return found

    def _path(self, name: str) -> Path:
        assert self.out is not None
        path = self.out / name
        if path.exists() and any(path.samefile(source) for source in self._inputs):
            raise InputError(f"{path} is an input, and will not be overwritten. Choose another folder for --out.")
        return path

    def report(self, fit: Fit, shown: bool = True) -> bool:
        """Show and keep a fit. Returns whether it converged."""
        self.fit = fit
        if shown:
            print(fit.summary(), flush=True)
        if self.out is not None:
            fit.save(self._path("fit.jmfit"))
            _write(self._path("summary.txt"), f"{fit.summary()}\n")
            self.table("estimates", fit.tidy().assign(converged=fit.converged))
            compare({"estimate": fit}).save(self._path("estimates.tex"))
            estimated = [label for label, fixed in zip(fit._labels, fit._fixed, strict=True) if not fixed]
            if 0 < len(estimated) <= 60:
                self.figure("estimates", lambda: plot_coefficients(fit, keep=estimated))
        return fit.converged

    def table(self, name: str, table: pd.DataFrame | Table, title: str | None = None) -> None:
        """Keep a table, and show it if it has a title."""
        if title is not None:
            print(f"\n{title}\n{table if isinstance(table, Table) else frame_as_text(table)}", flush=True)
        if self.out is not None and isinstance(table, Table):
            for suffix in ("txt", "tex"):
                table.save(self._path(f"{name}.{suffix}"))
        elif self.out is not None and isinstance(table, pd.DataFrame):
            _write(self._path(f"{name}.csv"), table.map(_as_text).rename(index=_as_text, columns=_as_text).to_csv())

    def figure(self, name: str, draw: Callable[[], Figure]) -> None:
        """Draw a figure only if it is to be kept."""
        if self.out is not None:
            import matplotlib.pyplot as plt

            figure, content = draw(), io.BytesIO()
            figure.savefig(content, format="png", dpi=150)
            plt.close(figure)
            _write(self._path(f"{name}.png"), content.getvalue())


def _shared_options(
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Where to keep the fit, the tables and the plots.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Use that folder even if it has files.")] = False,
    column: Annotated[
        list[str] | None, Option(metavar="ROLE=NAME", help="Another name for a column. Repeat it.")
    ] = None,
    encoding: Annotated[str | None, Option(help="Of a text file that is not Unicode, such as cp1250.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where a file leaves it open.")] = None,
    dates: Annotated[str | None, Option(help="Likewise: day_first or month_first.")] = None,
    sheet: Annotated[str | None, Option(help="Of workbooks, if not the first.")] = None,
    text: Annotated[list[str] | None, Option(metavar="COLUMN", help="Codes to keep as text. Repeat it.")] = None,
) -> Run:
    if out is not None:
        _make_folder(out, overwrite)
    reading = {"encoding": encoding, "decimal": decimal, "dates": dates, "sheet": sheet, "text": set(text or ())}
    return Run(out, reading, column or ())


def _write_example(name: str, example: Example, folder: Path) -> None:
    _make_folder(folder, overwrite=True)
    paths = {folder / f"{stem}.csv": table for stem, table in example.tables.items()}
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{listing(taken)} would be overwritten. Choose another folder for --example.")
    for path, table in paths.items():
        _write(path, table.to_csv(index=False))
    words = ["jaxmatch", name, *paths]
    for option, value in example.options.items():
        for one in value if isinstance(value, list) else [value]:
            words += [f"--{option.replace('_', '-')}", one][: 1 if one is True else 2]
    print(f"Wrote simulated data: {example.description} Now run:\n{shlex.join(map(str, words))}")


def register(app: typer.Typer, name: str, command: Callable[..., None], example: Callable[[int], Example]) -> None:
    """Add a command whose first argument is a `Run`, with the options that all commands have."""

    def write_example(folder: Path | None) -> None:
        if folder is not None:
            _write_example(name, example(0), folder)
            raise typer.Exit

    own, shared = (list(inspect.signature(f, eval_str=True).parameters.values()) for f in (command, _shared_options))
    option = Option(
        "--example",
        metavar="FOLDER",
        callback=write_example,
        is_eager=True,
        help="Write simulated input files, and stop.",
    )
    added = [
        *shared,
        inspect.Parameter("example", shared[0].kind, default=None, annotation=Annotated[Path | None, option]),
    ]

    def call(example: None, **given: Any) -> None:
        command(_shared_options(**{x.name: given.pop(x.name) for x in shared}), **given)

    parameters = [x.replace(kind=x.KEYWORD_ONLY) for x in (*own[1:], *added)]
    vars(call)["__signature__"], call.__annotations__ = (
        inspect.Signature(parameters),
        {x.name: x.annotation for x in parameters},
    )
    app.command(name, help=inspect.getdoc(command))(call)


def demonstrate(command: Callable[..., None], example: Example) -> None:
    """Run a command on its example, and set the estimates beside the truth."""
    print(f"These data are simulated: {example.description}\n", flush=True)
    command(run := Run(), *example.tables.values(), **example.options)
    if run.fit is not None and example.truth:
        sizes = [child.size for child in run.fit._layout.children]
        true = [
            np.ravel(example.truth.get(name, np.full(size, np.nan)))
            for name, size in zip(run.fit._layout.keys, sizes, strict=True)
        ]
        shown = run.fit.tidy()[["estimate", "std_error"]]
        shown.insert(0, "true", np.concatenate(true))
        run.table("truth", shown[~run.fit._fixed].dropna(subset="true"), "The estimates beside the true values")
