"""The entry point: exit status 2 for bad input, 3 for a fit that did not converge."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from collections.abc import Collection
from contextlib import suppress
from typing import Annotated, Any

import typer

from jaxmatch import __version__
from jaxmatch.errors import ConvergenceWarning, InputError, JaxmatchWarning, check_choice
from jaxmatch.parallel.compilation_cache import cache_compilations

_COMMANDS = {
    "marriage": "Estimate who marries whom, with or without peer effects.",
    "choice": "Estimate a logit or probit model of discrete choice.",
    "demand": "Estimate the demand for products from their market shares.",
    "dynamic": "Estimate a model of keeping or replacing a machine.",
    "duration": "Estimate how long spells last under competing risks.",
    "placement": "Estimate how foster placements are made and how they end.",
    "ranking": "Estimate preferences from rank-ordered lists.",
    "family": "Estimate the parents' game of child investment and divorce.",
    "sorting": "Estimate willingness to pay for school quality, by grade.",
    "match": "Assign families to schools or nurseries from ranked lists.",
}


def _module(name: str) -> Any:
    return importlib.import_module(f"jaxmatch.cli.{name}")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxmatch {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version of jaxmatch and exit.")
    ] = False,
) -> None:
    """Estimate structural models of matching and family choice.

    Each command reads tables from files, and prints its results. To see a command's columns, options and an example,
    run "jaxmatch COMMAND --help".
    """


def demo(
    model: Annotated[
        str, typer.Argument(help=f"Command to demonstrate, which is one of {', '.join(_COMMANDS)}.")
    ] = "marriage",
    seed: Annotated[int, typer.Option(min=0, help="Seed of the random numbers that simulate the data.")] = 0,
) -> None:
    """Estimate a model on simulated data, and print the estimates beside the true values.

    The demo needs no files. For match, which estimates nothing, it prints a summary of an assignment.

    \b
    Example:
      jaxmatch demo ranking
    """
    check_choice("model", model, _COMMANDS)
    if model == "marriage":
        _module(model).demo(seed)
    else:
        _module("run").demonstrate(_module(model).command, _module(model).example(seed))


def _application(needed: Collection[str]) -> typer.Typer:
    """Return the program. The commands that are not `needed` are only listed, which spares importing them."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_options)
    for name, summary in _COMMANDS.items():
        if name in needed:
            _module("run").register(app, name, _module(name).command, _module(name).example)
        else:
            app.command(name, help=summary)(lambda: None)
    app.command(short_help="Try a model on simulated data, beside its true values.")(demo)
    return app


def __getattr__(name: str) -> typer.Typer:
    """Give `app`, the program with every command's options."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _application(_COMMANDS)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # a process of its own
        os.environ.setdefault("MPLBACKEND", "Agg")
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # otherwise the user has set JAX's cache up
            with suppress(InputError):  # a command works without a cache
                cache_compilations()
    seen: list[type[Warning]] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        seen.append(category)
        print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxmatchWarning)
        warnings.showwarning = show
        try:
            _application(sys.argv[1:] if arguments is None else arguments)(arguments, prog_name="jaxmatch")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            raise SystemExit(2) from None
        except SystemExit as ending:
            has_failed = any(issubclass(category, ConvergenceWarning) for category in seen)
            raise SystemExit(ending.code or (3 if has_failed else 0)) from None
