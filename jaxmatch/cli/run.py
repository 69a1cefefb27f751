"""What every command shares: reading files, showing and keeping results, and writing example inputs."""

from __future__ import annotations

import inspect
import io
import os
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import typer
from typer import Option

from jaxmatch.errors import InputError, check_choice, held_warnings, listing, suggestion, warn
from jaxmatch.frames.files import read_with
from jaxmatch.frames.reading.options import ReadOptions
from jaxmatch.inference import Fit, compare, labels_of, params_of, plot_coefficients
from jaxmatch.parallel import resources
from jaxmatch.report.convergence import NOT_CONVERGED, is_unconverged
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


def _expanded(path: str | Path) -> Path:
    """Replace a leading `~`, which a shell leaves alone within quotes and in `--out=~/results`."""
    return Path(os.path.expanduser(path))


def _make_folder(folder: Path, overwrite: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not overwrite and (taken := sorted(path.name for path in folder.iterdir())):
            raise InputError(f"{folder} already holds {listing(taken, 3)}. Choose a new folder, or pass --overwrite.")
    except OSError as error:
        raise InputError(f"{folder} cannot be used as a folder: {error.strerror or error}. Choose another.") from None


def _as_text(label: Any) -> Any:
    """Put an apostrophe before a label that a spreadsheet would run as a formula. A negative number needs none."""
    is_formula = isinstance(label, str) and re.match(r"[\t\r\n]|\s*[-+=@]", label)
    return f"'{label}" if is_formula and not re.fullmatch(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", label) else label


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV in which the text of cells, row labels and headers stays text in a spreadsheet."""
    table = table.rename(index=_as_text, columns=_as_text)
    table = table.rename_axis(index=[*map(_as_text, table.index.names)], columns=[*map(_as_text, table.columns.names)])
    for position in (position for position, dtype in enumerate(table.dtypes) if dtype.kind in "OU"):
        table.isetitem(position, table.iloc[:, position].astype(object).map(_as_text).array)
    text = table.to_csv(lineterminator="\n")
    # Before Python 3.13, a carriage return within a cell is quoted only if lines end with one.
    return table.to_csv(lineterminator="\r\n") if "\r" in text else text


@dataclass
class Run:
    """The state of one run of a command: how it reads its files, and where it saves its results."""

    out: Path | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    renamed: Iterable[str] = ()
    fit: Fit | None = None
    _inputs: list[Path] = field(default_factory=list)
    _columns_read: list[str] = field(default_factory=list)

    def read(self, path: Any) -> Any:
        """Return the table at a path. A demo passes tables in place of paths."""
        if path is None or isinstance(path, pd.DataFrame):
            return path
        self._inputs.append(_expanded(path))
        table = read_with(path, self.reading)
        self._columns_read += map(str, table.columns)
        return table

    def warn_of_unused_options(self) -> None:
        """Warn of a column in `--text` or `--na-values` that none of the files had."""
        present = set(map(str.lower, self._columns_read))
        for name in (name for name in self.reading.named_columns() if name.lower() not in present):
            warn(
                f"No file has the column {name!r} that --text or --na-values names, so that option did nothing."
                f"{suggestion(name, self._columns_read)}"
            )

    def columns(self, *roles: str) -> dict[str, Any]:
        """Return the column names that `--column` gave, by role. Only these `roles` are allowed."""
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
        """Print a fit, save it if there is an `--out` folder, and return whether it converged."""
        self.fit = fit
        if shown or not fit.converged:
            print(fit.summary(), flush=True)
        if self.out is not None:
            fit.save(self._path("fit.jmfit"))
            _write(self._path("summary.txt"), f"{fit.summary()}\n")
            self.table("estimates", fit.tidy().assign(converged=fit.converged))
            compare({"estimate": fit}).save(self._path("estimates.tex"))
            estimated = [label for label, fixed in zip(fit.labels, fit.is_fixed, strict=True) if not fixed]
            if 0 < len(estimated) <= 60:
                with held_warnings():  # a fit that did not converge has warned already, and its figure is marked
                    self.figure("estimates", lambda: plot_coefficients(fit, keep=estimated))
        return fit.converged

    def table(self, name: str, table: pd.DataFrame | Table, title: str | None = None) -> None:
        """Save a table if there is an `--out` folder, and print it if it has a title."""
        is_marked = is_unconverged(table)
        if title is not None:
            title = f"{NOT_CONVERGED}: {title}" if is_marked else title
            print(f"\n{title}\n{table if isinstance(table, Table) else frame_as_text(table)}", flush=True)
        if self.out is not None and isinstance(table, Table):
            for suffix in ("txt", "tex"):
                table.save(self._path(f"{name}.{suffix}"))
        elif self.out is not None and isinstance(table, pd.DataFrame):
            table = table.assign(converged=False) if is_marked and "converged" not in table else table
            _write(self._path(f"{name}.csv"), as_csv(table))

    def figure(self, name: str, draw: Callable[[], Figure]) -> None:
        """Draw and save a figure if there is an `--out` folder."""
        if self.out is not None:
            import matplotlib.pyplot as plt

            figure, content = draw(), io.BytesIO()
            figure.savefig(content, format="png", dpi=150)
            plt.close(figure)
            _write(self._path(f"{name}.png"), content.getvalue())


def _shared_options(
    out: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="Folder in which to save the tables, the plots and any fit. Without it, results are only printed.",
        ),
    ] = None,
    overwrite: Annotated[
        bool,
        Option(
            "--overwrite",
            help="Write into the --out folder even if it already has files. An input file is never replaced.",
        ),
    ] = False,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=NAME",
            help="Use your own name for one of the columns described above: ROLE is the role, and NAME is the "
            "column in your file. Repeat the option for several columns.",
        ),
    ] = None,
    encoding: Annotated[
        str | None, Option(help="Encoding of input files that are not Unicode, such as cp1250.")
    ] = None,
    decimal: Annotated[
        str | None, Option(help='Decimal mark of the numbers in text files, "." or ",". By default it is detected.')
    ] = None,
    dates: Annotated[
        str | None, Option(help="Order of day and month in dates such as 03/04/2011: day_first or month_first.")
    ] = None,
    sheet: Annotated[
        str | None, Option(help="Sheet to read from an Excel workbook. The default is the first visible sheet.")
    ] = None,
    text: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Column to read as text even if it looks numeric, such as codes with leading zeros. Repeat the "
            "option for several columns.",
        ),
    ] = None,
    na_values: Annotated[
        list[str] | None,
        Option(
            metavar="[COLUMN=]VALUE",
            help="Value to read as missing, in every column (-9) or in one (age=99). Repeat the option for several "
            "values. A column with no value, as in country=, keeps NA as an ordinary label.",
        ),
    ] = None,
    header: Annotated[
        int | None,
        Option(
            min=1, metavar="LINE", help="Line or row of the input files that holds the column names, counted from 1."
        ),
    ] = None,
    no_value_labels: Annotated[
        bool,
        Option(
            "--no-value-labels",
            help="Read the numeric codes of Stata and SPSS variables in place of their value labels.",
        ),
    ] = False,
) -> Run:
    by_column: dict[str | None, list[str]] = {}
    for name, _, value in (given.rpartition("=") for given in na_values or ()):
        by_column.setdefault(name or None, []).append(value)
    reading = ReadOptions(encoding, decimal, dates, sheet, text, by_column, header, not no_value_labels)
    if out is not None:
        _make_folder(out := _expanded(out), overwrite)
    return Run(out, reading, column or ())


def _resources(
    device: Annotated[
        str | None,
        Option(
            help="Device on which to compute: cpu or gpu. The default is a GPU if JAX finds one, and otherwise the CPU."
        ),
    ] = None,
    memory: Annotated[
        float | None,
        Option(
            metavar="GIGABYTES",
            help="Gigabytes of memory that the computation should fit in. The default is all that the device or the "
            "job has.",
        ),
    ] = None,
) -> AbstractContextManager[None]:
    return resources.using(device, memory, "device")


def _write_example(name: str, example: Example, folder: Path) -> None:
    """Write the example's tables as CSV files, and print the command that reads them."""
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
            _write_example(name, example(0), _expanded(folder))
            raise typer.Exit

    functions = command, _shared_options, _resources
    own, shared, placing = (list(inspect.signature(f, eval_str=True).parameters.values()) for f in functions)
    option = Option(
        "--example",
        metavar="FOLDER",
        callback=write_example,
        is_eager=True,
        help="Write simulated input files into this folder, print the command that reads them, and exit.",
    )
    added = [
        *shared,
        *placing,
        inspect.Parameter("example", shared[0].kind, default=None, annotation=Annotated[Path | None, option]),
    ]

    def call(example: None, **given: Any) -> None:
        with _resources(**{x.name: given.pop(x.name) for x in placing}):
            run = _shared_options(**{x.name: given.pop(x.name) for x in shared})
            command(run, **given)
        run.warn_of_unused_options()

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
        true = [
            np.ravel(example.truth.get(name, np.full(len(labels_of(value)), np.nan)))
            for name, value in params_of(run.fit).items()
        ]
        shown = run.fit.tidy()[["estimate", "std_error"]]
        shown.insert(0, "true", np.concatenate(true))
        run.table("truth", shown[~run.fit.is_fixed].dropna(subset="true"), "The estimates beside the true values")
