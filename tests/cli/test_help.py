"""The help of each command and option can be read alone. `test_commands.py` runs each command's example."""

import inspect
import re

import pytest
import typer.main

from jaxmatch.cli.main import app
from tests.cli.help_texts import command_lines

PROGRAM = typer.main.get_command(app)
COMMANDS = {"jaxmatch": PROGRAM, **PROGRAM.commands}


def is_whole_sentence(text):
    """Whether a text is a sentence of at least four words that does not lean on the help above it."""
    first = re.split(r"\. |: ", text or "")[0]
    leans = re.match(r"(Of|For|With|If|Likewise|The same|It|That|Those)\b", first)
    return first[:1].isupper() and text.endswith(".") and len(first.split()) >= 4 and not leans


@pytest.mark.parametrize(
    "text", [None, "Of GMM.", "Latent types.", "nfxp, ccp or iterated_ccp.", "For sobol, the draws."]
)
def test_a_fragment_is_not_a_whole_sentence(text):
    assert not is_whole_sentence(text)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_and_argument_has_help_of_a_whole_sentence(name):
    command = COMMANDS[name]
    assert is_whole_sentence(command.help.partition("\n")[0])
    assert command.params and not [x.name for x in command.params if not is_whole_sentence(x.help)]


@pytest.mark.parametrize("name", PROGRAM.commands)
def test_the_help_mentions_only_flags_that_the_command_has(name):
    command = COMMANDS[name]
    mentioned = re.findall(r"--[a-z][a-z-]*", " ".join([command.help, *(x.help for x in command.params)]))
    assert set(mentioned) <= {flag for x in command.params for flag in x.opts}


@pytest.mark.parametrize(("name", "count"), [("marriage", 2), ("demand", 1), ("placement", 1)])
def test_the_examples_for_a_users_own_files_are_valid_command_lines(name, count):
    lines = command_lines(inspect.cleandoc(COMMANDS[name].help) + "\n", "With your own file")
    assert len(lines) == count
    for first, *arguments in lines:
        assert first == name and COMMANDS[name].make_context(name, arguments).params
