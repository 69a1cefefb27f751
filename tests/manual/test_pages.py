"""Every example in the README and the manual gives the output shown with it, and every link leads somewhere."""

import re

import pytest

from jaxmatch.models import family, placement, ranking
from tests.manual import outputs, pages

WITH_EXAMPLES = [page for page in pages.PAGES if any(not x.is_long for x in pages.examples(page))]
WITH_LONG_EXAMPLES = [page for page in pages.PAGES if any(x.is_long for x in pages.examples(page))]


def page_name(page):
    return page.name if page.name == "README.md" else str(page.relative_to(pages.ROOT / "docs"))


def check_examples(page, examples, compare=True):
    all_printed = ""
    for example, printed, figure in pages.run(page, examples):
        all_printed += printed
        for block in example.shown:
            assert printed, example.code
            if compare:
                assert outputs.is_excerpt(block[2], printed), outputs.difference(block[2], printed)
            elif "nan" not in block[2].lower():
                assert not re.search(r"(?i)\bnan\b", printed), printed
        assert figure is None or outputs.has_content(figure), example.code
    assert all_printed and "NOT CONVERGED" not in all_printed


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch, close_figures):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[] if x.name == "README.md" else pytest.mark.slow) for x in WITH_EXAMPLES],
    ids=page_name,
)
def test_the_examples_give_the_output_that_is_shown(page):
    check_examples(page, [example for example in pages.examples(page) if not example.is_long])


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
@pytest.mark.parametrize("page", [marked(page) for page in WITH_LONG_EXAMPLES])
def test_the_examples_that_take_minutes_run_at_a_reduced_size(page, monkeypatch):
    reduce = globals().get(f"smaller_{page.stem}")
    if reduce:
        reduce(monkeypatch)
    check_examples(page, pages.examples(page), compare=not reduce)


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.filterwarnings("ignore::jaxmatch.JaxmatchWarning")
@pytest.mark.parametrize("page", [x for x in WITH_LONG_EXAMPLES if f"smaller_{x.stem}" in globals()], ids=page_name)
def test_the_examples_that_take_minutes_give_the_output_that_is_shown(page):
    check_examples(page, pages.examples(page))


@pytest.mark.parametrize("page", pages.PAGES, ids=page_name)
def test_the_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text() if anchor else "", flags=re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


MODELS = ["marriage", "choice", "demand", "dynamic", "duration", "placement", "ranking", "family", "sorting"]


@pytest.mark.parametrize("name", MODELS)
def test_every_models_page_has_one_order_and_shows_its_results(name):
    page = pages.ROOT / "docs" / f"{name}.md"
    order = ["The model", "The data", "Estimation", "Counterfactuals", "Options", "Limits"]
    assert [x for x in re.findall(r"^## (.*)", page.read_text(), re.MULTILINE) if x in order] == order
    assert any(example.pictures for example in pages.examples(page))
    assert (pages.ROOT / "docs" / "validation" / page.name).exists()
