"""Finds every public docstring, and runs the examples in one."""

import doctest
import importlib
import inspect
import pkgutil
import re

import jax
import numpy as np
import pandas as pd

import jaxmatch as jm
import jaxmatch.models
from tests.manual import outputs

MODELS = [f"jaxmatch.models.{module.name}" for module in pkgutil.iter_modules(jaxmatch.models.__path__)]
PACKAGES = [
    importlib.import_module(name) for name in ("jaxmatch", "jaxmatch.inference", "jaxmatch.mechanisms", *MODELS)
]
USUAL_NAMES = {"jm": jm, "jax": jax, "jnp": jax.numpy, "np": np, "pd": pd}


def public_items():
    """Each public function, class, method and property, by a name such as `marriage.Marriage.fit`.

    A member that several classes inherit is listed with the first of them.
    """
    found = {}
    for package in PACKAGES:
        prefix = "jm" if package is jm else package.__name__.rpartition(".")[2]
        for name in package.__all__:
            if callable(item := getattr(package, name)):
                found.setdefault(item, f"{prefix}.{name}")
            for member, value in _members(item) if inspect.isclass(item) else ():
                found.setdefault(value, f"{prefix}.{name}.{member}")
    return {name: item for item, name in found.items()}


def _members(cls):
    own = [base for base in reversed(cls.__mro__) if base.__module__.startswith("jaxmatch")]
    for name, value in {name: value for base in own for name, value in vars(base).items()}.items():
        if name.startswith("_") or not (inspect.isroutine(value) or isinstance(value, property)):
            continue
        yield name, getattr(value, "__func__", value)


def text_of(item):
    """An item's own docstring, and not one that it inherits. A class's is followed by its constructor's."""
    if not inspect.isclass(item):
        return inspect.cleandoc(item.__doc__ or "")
    own = (item.__doc__ if "__doc__" in vars(item) else None) or ""
    if own.startswith(f"{item.__name__}("):  # the signature, which a dataclass puts there
        return ""
    constructor = getattr(vars(item).get("__init__"), "__doc__", None) or ""
    return f"{inspect.cleandoc(own)}\n\n{inspect.cleandoc(constructor)}".strip()


def arguments_of(item):
    """The public arguments of a function, or of a class's constructor."""
    if inspect.isclass(item):
        item = next(filter(inspect.isfunction, (item.__init__, item.__new__)), None)
    names = inspect.signature(item).parameters if item else ()
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


def described_in(text):
    """The names that have an entry under `Args` or `Attributes`."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", text, flags=re.MULTILINE)
    return set(re.findall(r"^    \**(\w+): \S", "".join(sections), flags=re.MULTILINE))


class _Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return outputs.is_same(want, got) or super().check_output(want, got, optionflags)


def run_examples(name, text, fits):
    """Run a docstring's examples, and return the report of those that failed.

    Many examples open with the same lines. `fits` keeps the result of each `fit = ...` under the lines that led to it,
    so that the fit is made once.
    """
    test = doctest.DocTestParser().get_doctest(text, USUAL_NAMES | {"_fits": fits}, name, None, 0)
    so_far = ""
    for example in test.examples:
        so_far += example.source
        if example.source.startswith("fit = ") and not example.want:
            call, key = example.source.removeprefix("fit = ").rstrip(), repr(so_far)
            example.source = f"fit = _fits[{key}] = _fits[{key}] if {key} in _fits else ({call}\n)\n"
    report = []
    doctest.DocTestRunner(_Checker(), verbose=False, optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    return "".join(report)
