"""Describes the public interface of the jaxmatch that Python imports, and compares two such descriptions.

At a release, record its interface for every later version to be tested against:

    python tests/release/interface.py > tests/release/interfaces/0.2.0.json

A description maps each public name to its arguments, written as in a `def`, or to null if it is not called. A default
that is not a plain value is written `...`. A command is described in the same way, with its flags after the `*`.
"""

import ast
import importlib
import inspect
import json
import pkgutil
import textwrap
from typing import NamedTuple

import typer.main

import jaxmatch.models
from jaxmatch.cli.main import app

OPERATORS = {"__call__", "__getitem__", "__iter__", "__len__", "__contains__", "__add__", "__mul__", "__or__"}


def describe_package():
    models = [f"jaxmatch.models.{module.name}" for module in pkgutil.iter_modules(jaxmatch.models.__path__)]
    found = {}
    for package in map(importlib.import_module, ["jaxmatch", "jaxmatch.inference", "jaxmatch.mechanisms", *models]):
        for name in package.__all__:
            found |= describe(f"{package.__name__}.{name}", getattr(package, name))
    return found | describe_command("jaxmatch", typer.main.get_command(app))


def describe(name, item):
    if not inspect.isclass(item):
        return {name: _arguments(item) if callable(item) else None}
    constructor = next(filter(inspect.isfunction, (item.__init__, item.__new__)), None)
    found = {name: constructor and _arguments(constructor, skip=1)}
    for member in sorted(_members(item)):
        stored = inspect.getattr_static(item, member, None)
        is_method = inspect.isroutine(bound := getattr(item, member, None)) and callable(bound)
        skip = 0 if isinstance(stored, staticmethod | classmethod) else 1
        found[f"{name}.{member}"] = _arguments(bound, skip) if is_method else None
    return found


def _members(cls):
    """The public methods, properties, fields and attributes that the class has from its own package."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.partition(".")[0] == cls.__module__.partition(".")[0]:
            names.update(vars(base), inspect.get_annotations(base), _assigned_in_constructor(base))
    return {name for name in names if not name.startswith("_") or name in OPERATORS}


def _assigned_in_constructor(cls):
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(vars(cls)["__init__"])))
    except (KeyError, OSError, TypeError):  # it is inherited, or generated from the fields
        return []
    targets = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]
    return [target.attr for target in targets if ast.unparse(target.value) == "self"]


def _arguments(function, skip=0):
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    public = [parameter for parameter in parameters if not parameter.name.startswith("_")]
    # Python puts the "/" and "*" in their places. Defaults come afterwards, since they may hold commas.
    bare = inspect.Signature([inspect.Parameter(parameter.name, parameter.kind) for parameter in public])
    defaults = {p.name: f"={_written(p.default)}" for p in public if p.default is not p.empty}
    return [word + defaults.get(word, "") for word in str(bare)[1:-1].split(", ") if word]


def _written(default):
    def is_plain(value):
        return all(map(is_plain, value)) if type(value) is tuple else type(value) in (type(None), bool, int, float, str)

    return repr(default) if is_plain(default) else "..."


def describe_command(name, command):
    positional, flags = [], []
    for parameter in command.params:
        default = "" if parameter.required else f"={_written(parameter.default)}"
        if parameter.param_type_name == "argument":
            positional.append(parameter.name + default if parameter.nargs == 1 else f"*{parameter.name}")
        else:
            takes = "" if parameter.is_flag else " VALUE" * parameter.nargs + " (repeatable)" * parameter.multiple
            flags += [spelling + takes + default for spelling in (*parameter.opts, *parameter.secondary_opts)]
    found = {name: [*positional, "*", *flags]}
    for word, subcommand in getattr(command, "commands", {}).items():
        found |= describe_command(f"{name} {word}", subcommand)
    return found


class Argument(NamedTuple):
    position: int | None  # None if it can only be given by name
    by_name: bool
    default: str  # empty if it is required


def _parsed(words):
    arguments, is_positional = {}, True
    for position, word in enumerate(words):
        name, _, default = word.partition("=")
        is_positional &= not name.startswith("*")
        if name.startswith("*") and name != "*":
            arguments["*" * name.count("*")] = Argument(None, False, "...")  # callers never see the name of *args
        elif name not in ("*", "/"):
            place = position - ("/" in words[:position]) if is_positional else None
            arguments[name] = Argument(place, "/" not in words[position:], default)
    return arguments


def breaks(released, present):
    """A sentence for each difference that could stop a program written for the release, or change its result."""
    found = []
    for name, words in released.items():
        if name not in present:
            found.append(f"{name} is gone.")
        elif (words is None) != (present[name] is None):
            found.append(f"{name} has changed between a function and an attribute.")
        elif words is not None:
            found += [f"{name}: {change}." for change in _changes(_parsed(words), _parsed(present[name]))]
    return found


def _changes(old, new):
    for name, before in old.items():
        after = new.get(name)
        if after is None:
            yield f"{name} is gone"
        elif before.position not in (None, after.position):
            yield f"{name} has moved"
        elif before.by_name and not after.by_name:
            yield f"{name} cannot be given by name"
        elif before.default and not after.default:
            yield f"{name} has become required"
        elif before.default not in ("", "...", after.default):
            yield f"the default of {name} was {before.default} and is {after.default}"
    yield from (f"{name} is new and required" for name in new if name not in old and not new[name].default)


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(words)}" for name, words in describe_package().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
