"""Every public docstring stands alone: it describes each argument and the result, and has an example that runs."""

import dataclasses
import doctest
import functools
import inspect
import re

import equinox as eqx
import pytest

import jaxmatch as jm
from tests.manual import docstrings, pages

ITEMS = docstrings.public_items()
CALLED = {name: item for name, item in ITEMS.items() if not isinstance(item, property | functools.cached_property)}


@pytest.mark.parametrize("name", ITEMS)
def test_the_docstring_is_complete(name):
    item, text = ITEMS[name], docstrings.text_of(ITEMS[name])
    assert text, "It has no docstring."
    if name not in CALLED:
        return
    undescribed = [x for x in docstrings.arguments_of(item) if x not in docstrings.described_in(text)]
    assert not undescribed, "These arguments have no entry under Args or Attributes."
    if not inspect.isclass(item) and inspect.signature(item).return_annotation not in (None, "None"):
        assert "\nReturns:\n" in text or "\nYields:\n" in text, "It does not say what it returns."
    examples = doctest.DocTestParser().get_examples(text)
    assert "\nExamples:\n" in text and any(x.want for x in examples), "It has no example that shows a result."
    assert any(name.rpartition(".")[2] in x.source for x in examples), "Its example does not use it."
    assert not any(x.options.get(doctest.SKIP) for x in examples), "Its example is skipped."


def test_a_class_without_a_docstring_of_its_own_is_found():
    @dataclasses.dataclass
    class Record:
        x: int

    class Module(eqx.Module):
        x: int

    assert not docstrings.text_of(Record) and not docstrings.text_of(Module)


def test_the_reference_lists_every_public_name_of_inference():
    page = (pages.ROOT / "docs" / "reference" / "inference.md").read_text()
    assert set(re.findall(r"^ +- (\w+)$", page, re.MULTILINE)) == set(jm.inference.__all__) - set(jm.__all__)


@pytest.fixture(scope="module")
def fits():
    return {}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, item in ITEMS.items() if ">>>" in docstrings.text_of(item)])
def test_the_example_gives_the_result_that_it_shows(name, fits, tmp_path, monkeypatch, close_figures):
    monkeypatch.chdir(tmp_path)
    report = docstrings.run_examples(name, docstrings.text_of(ITEMS[name]), fits)
    assert not report, report


def test_a_wrong_example_is_found_and_a_fit_is_kept_only_for_the_same_lines():
    fits, example = {}, ">>> x = {}\n>>> fit = x + 1  # a comment\n>>> fit\n{}\n".format
    assert not docstrings.run_examples("right", example(1, 2), fits)
    assert not docstrings.run_examples("other", example(5, 6), fits)
    assert docstrings.run_examples("wrong", example(1, 3), fits)
    assert sorted(fits.values()) == [2, 6]
