"""The entry point: exit status 2 for bad input, 3 for a fit that did not converge."""

from __future__ import annotations

import os
import sys
import warnings
from contextlib import suppress
from typing import Annotated, Any

import typer

from jaxmatch import __version__
from jaxmatch.cli import choice, demand, duration, dynamic, family, marriage, match, placement, ranking, run, sorting
from jaxmatch.errors import ConvergenceWarning, InputError, JaxmatchWarning, check_choice
from jaxmatch.parallel.compilation_cache import cache_compilations

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
_MODULES = marriage, choice, demand, dynamic, duration, placement, ranking, family, sorting, match
_COMMANDS = {module.__name__.rpartition(".")[2]: module for module in _MODULES}
for _name, _module in _COMMANDS.items():
    run.register(app, _name, _module.command, _module.example)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxmatch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Estimate structural models of matching and family choice."""


@app.command()
def demo(
    model: Annotated[str, typer.Argument(help=f"One of: {', '.join(_COMMANDS)}.")] = "marriage",
    seed: Annotated[int, typer.Option(min=0, help="For the simulation.")] = 0,
) -> None:
    """Estimate a model on simulated data, and print the estimates beside the true values."""
    check_choice("model", model, _COMMANDS)
    if model == "marriage":
        marriage.demo(seed)
    else:
        run.demonstrate(_COMMANDS[model].command, _COMMANDS[model].example(seed))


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
            app(arguments, prog_name="jaxmatch")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            raise SystemExit(2) from None
        except SystemExit as ending:
            has_failed = any(issubclass(category, ConvergenceWarning) for category in seen)
            raise SystemExit(ending.code or (3 if has_failed else 0)) from None
