"""Programs and command lines that were written for a release keep working."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pytest
import typer.main

import jaxmatch as jm
from jaxmatch.cli.main import app
from jaxmatch.models import duration
from tests.release.interface import breaks, describe, describe_command, describe_package

RELEASES = {path.stem: json.loads(path.read_text()) for path in (Path(__file__).parent / "interfaces").glob("*.json")}


@pytest.mark.parametrize("version", sorted(RELEASES))
def test_every_released_name_argument_and_flag_still_exists(version):
    found = breaks(RELEASES[version], describe_package())
    assert not found, "\n".join(found)


def test_removals_from_the_package_are_noticed(monkeypatch):
    monkeypatch.setattr(jm, "__all__", [name for name in jm.__all__ if name != "stack"])
    monkeypatch.delattr(duration.CompetingRisks, "predict")
    monkeypatch.setattr(jm, "load", lambda: None)
    assert set(breaks(RELEASES["0.1.0"], describe_package())) >= {
        "jaxmatch.stack is gone.",
        "jaxmatch.models.duration.CompetingRisks.predict is gone.",
        "jaxmatch.load: path is gone.",
    }


def test_removals_from_the_command_line_are_noticed():
    program = typer.main.get_command(app)
    del program.commands["demo"]
    command = program.commands["duration"]
    command.params = [parameter for parameter in command.params if parameter.name not in ("spells", "frailty")]
    assert set(breaks(RELEASES["0.1.0"], describe_command("jaxmatch", program))) >= {
        "jaxmatch demo is gone.",
        "jaxmatch duration: spells is gone.",
        "jaxmatch duration: --frailty is gone.",
    }


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda a, b=1, *, c="x, y", **others: 0, []),
        (lambda a=0, b=1, new=2, c="x, y", *, newer=3, **renamed: 0, []),
        (lambda a, b=1, **others: 0, ["c is gone"]),
        (lambda a, b=1, *, c="x, y": 0, ["** is gone"]),
        (lambda a, new=0, b=1, *, c="x, y", **others: 0, ["b has moved"]),
        (lambda a, *, b=1, c="x, y", **others: 0, ["b has moved"]),
        (lambda a, /, b=1, *, c="x, y", **others: 0, ["a cannot be given by name"]),
        (lambda a, b, *, c="x, y", **others: 0, ["b has become required"]),
        (lambda a, b=2, *, c="x, y", **others: 0, ["the default of b was 1 and is 2"]),
        (lambda a, b=1, *, c="x, y", new, **others: 0, ["new is new and required"]),
    ],
)
def test_a_signature_may_grow_but_not_change(later, expected):
    released = describe("f", lambda a, b=1, *, c="x, y", **others: 0)
    assert breaks(released, describe("f", later)) == [f"f: {change}." for change in expected]


def test_every_kind_of_member_is_described():
    class Base:
        def __init__(self):
            self.assigned, self._private = 1, 2

        def inherited(self, level=0.95): ...

    @dataclass
    class Result(Base):
        field: int
        _hidden: int = 0

        @property
        def computed(self): ...

        @cached_property
        def cached(self): ...

        @classmethod
        def of(cls, table): ...

    assert describe("R", Result) == {
        "R": ["field"],
        "R.inherited": ["level=0.95"],
        "R.of": ["table"],
        **dict.fromkeys(["R.assigned", "R.cached", "R.computed", "R.field"]),
    }
