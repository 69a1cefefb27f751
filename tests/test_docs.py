"""Every Python example in the README and the manual runs, and every link between the pages leads somewhere."""

import collections
import doctest
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.models import duration, family, marriage, placement, ranking

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, fence="python"):
    return re.findall(rf"^```{fence}\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[] if x.name == "README.md" else pytest.mark.slow) for x in PAGES if examples(x)],
    ids=lambda page: page.name,
)
def test_the_examples_run_in_order(page, tmp_path, monkeypatch, capsys, close_figures):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {})
    printed = capsys.readouterr().out
    assert printed and "NOT CONVERGED" not in printed
    for shown in re.findall(r"^```text\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE):
        assert " ".join(shown.split()) in " ".join(printed.split())


def with_options(monkeypatch, owner, name, **options):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **given: original(*arguments, **given | options))


def smaller_family(monkeypatch):
    """The sizes and held values of the notebooks, here and below, whose compiled programs then serve."""
    truth = family.simulate(0, families=100)[2]
    held = {"divorce_cost": 3.7175, "marriage[catholic]": 1.9676, "cost_type[catholic]": 0.2715}
    with_options(monkeypatch, family, "simulate", families=100)
    with_options(
        monkeypatch, family.Families, "fit", fixed=held | {x: truth[x] for x in ("consumption_weight", "curvature")}
    )
    with_options(monkeypatch, family.Families, "policy_grid", supports=[0, 0.3], custodies=[0.2])


def smaller_placement(monkeypatch):
    truth = placement.simulate(0, regions=5, days=40)[3]
    held = {name: value for name, value in truth.items() if name not in ("beta", "shape")}
    with_options(monkeypatch, placement, "simulate", regions=5, days=40)
    with_options(monkeypatch, placement.Placement, "fit", fixed=held, check_draws=False)
    with_options(monkeypatch, placement.Placement, "counterfactuals", replicates=4, level=0.5)
    with_options(monkeypatch, placement, "Placement", draws=32)


def smaller_ranking(monkeypatch):
    """Only the smaller of the paper's two groups."""
    simulate, (table, *rest) = ranking.simulate, ranking.simulate(0)
    smaller = table[table["disadvantaged"] == 1], *rest
    monkeypatch.setattr(ranking, "simulate", lambda seed, **size: simulate(seed, **size) if size else smaller)


def marked(page):
    """In CI, the two longest models run through their notebooks and commands."""
    mark = pytest.mark.study if page.stem in ("family", "placement") else pytest.mark.optimised
    return pytest.param(page, id=page.name, marks=mark)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*effective draws", "ignore:Welfare is too flat")  # of so few families
@pytest.mark.filterwarnings("ignore:Instruments share sampling error")  # as the paper's own do
@pytest.mark.parametrize("page", [marked(page) for page in PAGES if "```py\n" in page.read_text()])
def test_the_examples_that_take_minutes_run_at_a_reduced_size(page, tmp_path, monkeypatch, capsys, close_figures):
    monkeypatch.chdir(tmp_path)
    globals().get(f"smaller_{page.stem}", lambda _: None)(monkeypatch)
    exec(compile("\n".join(examples(page, "py(?:thon)?")), page.name, "exec"), {})
    printed = capsys.readouterr().out
    assert printed and "NOT CONVERGED" not in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text() if anchor else "", flags=re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


@pytest.mark.parametrize("name", [name for name in jm.__all__ if ">>>" in (getattr(jm, name).__doc__ or "")])
def test_the_example_in_a_docstring(name):
    names = {"jm": jm, "jax": jax, "jnp": jax.numpy, "np": np, "collections": collections}
    example = doctest.DocTestParser().get_doctest(getattr(jm, name).__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.slow
@pytest.mark.parametrize(
    "item",
    [
        x
        for package in (jm.inference, marriage, duration)
        for name, x in vars(package).items()
        if name in package.__all__ and name not in jm.__all__ and ">>>" in (x.__doc__ or "")
    ],
    ids=lambda item: item.__name__,
)
def test_the_example_in_a_packages_docstring(item):
    names = {"jm": jm, "jnp": jax.numpy, "np": np, "pd": pd, "marriage": marriage, "duration": duration}
    example = doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
