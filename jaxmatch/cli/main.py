"""The entry point: exit status 2 for bad input, 3 for a fit that did not converge."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

from jaxmatch import __version__
from jaxmatch.cli import demand, duration, dynamic, family, marriage, match, placement, ranking, run, sorting
from jaxmatch.errors import ConvergenceWarning, InputError, JaxmatchWarning, check_choice

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
_MODULES = marriage, demand, dynamic, duration, placement, ranking, family, sorting, match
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


def _keep_compilations() -> None:
    """Use JAX's cache, in the user's own folder unless JAX was given another. Its files are run, so it is private."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmatch"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # a process of its own
        os.environ.setdefault("MPLBACKEND", "Agg")
        _keep_compilations()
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
            raise SystemExit(ending.code or (3 if ConvergenceWarning in seen else 0)) from None
