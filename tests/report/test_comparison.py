import copy
import pickle
import re
import shutil
import subprocess
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.report.names import default_names, readable

TIMES = "\N{MULTIPLICATION SIGN}"


def cells(table):
    """The cells of each named row, and under "" those of the headings."""
    lines = [line[2:-2].replace("\\", "").split(" | ") for line in table.to_markdown().splitlines() if line[:2] == "| "]
    return {"": lines[0][1:]} | {name: values for name, *values in lines[1:] if name}


@pytest.fixture(scope="module")
def regressions():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200, 5)), columns=["y", "x", "w", "z", "v"])
    table = table.assign(x=table.x + table.z, w=table.w + table.v, g=np.arange(200) % 7, h=np.arange(200) % 5)
    table["sex"] = rng.choice(["F", "M"], 200)
    return {
        "OLS": jm.iv("y ~ sex + x", table),
        "IV": jm.iv("y ~ sex + [x ~ z + v]", table, absorb="g"),
        "Both": jm.iv("y ~ [x + w ~ z + v]", table, absorb="g + h"),
    }


@pytest.fixture(scope="module")
def matrices():
    y = np.array([[1.0, 4.0], [3.0, 6.0]])
    start = {"s": jm.Fixed(np.array([[1.0, 0.0], [7.0, 1.0]]), where=np.eye(2) == 0)}
    first = jm.mle(lambda p, y: -((y - jnp.diag(p["s"])[None]) ** 2).sum(1), start, y)
    return {"a": first, "b": first.derive(lambda p: {"t": 2 * p["s"][0, 0]})}


def test_rows_that_are_renamed_alike_merge(matrices, close_figures):
    rename = {"s[0, 0]": "Price", "t": "Price"}
    table = jm.compare(matrices, rename=rename, stars=False)
    assert cells(table)["Price"] == ["2.000", "4.000"] and table.to_text().count("Price") == 1
    axes = jm.plot_coefficients(matrices, rename=rename).axes[0]
    assert [x.get_text() for x in axes.get_yticklabels()] == ["Price", "s[1, 0]", "s[1, 1]"]
    assert_allclose([line.get_xdata() for line in axes.lines[:2]], [[2, 7, 5], [4, np.nan, np.nan]])


def test_renaming_to_another_fits_label_merges_with_it(matrices, regressions):
    table = jm.compare([regressions["OLS"], matrices["b"]], rename={"t": "sex[T.M]"}, stars=False)
    assert cells(table)["sex = M"] == [f"{regressions['OLS'].params['sex[T.M]']:.3f}", "4.000"]


@pytest.mark.parametrize("show", [jm.compare, jm.plot_coefficients])
def test_one_name_for_two_parameters_of_a_fit_is_refused(matrices, regressions, show):
    with pytest.raises(jm.InputError, match=r"s\[0, 0\] and s\[1, 1\] the one name 'Price'.*fit 'a'"):
        show(matrices, rename={"s[0, 0]": "Price", "s[1, 1]": "Price"})
    with pytest.raises(jm.InputError, match="the one name 'sex = M'"):
        show(regressions, rename={"x": "sex = M"})


def test_a_label_that_a_fit_has_twice_loses_no_estimate(matrices):
    text = jm.compare(matrices["a"].derive(lambda p: jnp.diag(p["s"]), names=["m", "m"]), stars=False).to_text()
    assert re.findall(r"^m +(\S+)", text, flags=re.MULTILINE) == ["2.000", "5.000"]


def test_only_entries_fixed_at_zero_are_hidden(matrices):
    usual = jm.compare(matrices["a"])
    assert "s[0, 1]" not in cells(usual) and cells(usual)["s[1, 0]"] == ["7.000"]
    assert "s[0, 1]" not in cells(jm.compare(matrices["a"], keep="s"))
    for options in ({"show_zeros": True}, {"keep": ["s[0, 0]", "s[0, 1]"]}):
        assert cells(jm.compare(matrices["a"], **options))["s[0, 1]"] == ["0.000"]
    estimated = matrices["a"].derive(lambda p: p["s"][0, 0] - matrices["a"].params["s"][0, 0], names=["s[0, 1]"])
    assert cells(jm.compare([matrices["a"], estimated]))["s[0, 1]"] == ["", "0.000"]


def test_stars_follow_the_p_values_of_tidy(regressions, monkeypatch):
    tidy = regressions["OLS"].tidy().assign(p_value=[0.09, 0.04, 0.009])
    monkeypatch.setattr(jm.Fit, "tidy", lambda self: tidy)
    found = cells(jm.compare(regressions["OLS"], exact_labels=True))
    assert [found[label][0].count("*") for label in tidy.index] == [1, 2, 3]


def test_tests_and_effects_appear(regressions):
    found, (_, one, two) = cells(jm.compare(regressions)), regressions.values()
    assert (found["g effects"], found["h effects"]) == (["no", "yes", "yes"], ["no", "no", "yes"])
    assert found["First-stage F"] == ["", f"{one.first_stage['f_statistic']['x']:.1f}", ""]
    assert found["Lowest conditional first-stage F"] == ["", "", f"{two.first_stage['conditional_f'].min():.1f}"]
    assert found["J statistic (df)"] == ["", f"{one.j_test.statistic:.2f} (1)", ""]
    assert found["J p-value"] == ["", f"{one.j_test.p_value:.3f}", ""]
    assert cells(jm.compare([one, one.derive(lambda p: p["x"])]))["g effects"] == ["yes", ""]
    unknown = replace(two, first_stage=two.first_stage.assign(conditional_f=[50.0, np.nan]))
    assert cells(jm.compare(unknown))["Lowest conditional first-stage F"] == ["undefined"]


def test_the_users_rows(regressions):
    rows = {"Trend": np.array([True, False, True]), "Mean": [0.12345, None, 12000], "Year": {"IV": 1990}}
    found = cells(jm.compare(regressions, rows=rows | {"Covariance": None}, rename={"g effects": "Towns"}))
    assert [found[name] for name in rows] == [["yes", "no", "yes"], ["0.123", "", "12,000"], ["", "1990", ""]]
    assert "Covariance" not in found and "Observations" in found and found["Towns"] == ["no", "yes", "yes"]
    assert list(cells(jm.compare(regressions, keep="x", facts=[{"A": 1}, {}, {}]))) == ["", "x", "A"]


def test_the_row_on_convergence_stays(regressions):
    failed = replace(regressions["OLS"], converged=False)
    assert "NOT CONVERGED" in jm.compare(failed, facts=[{}], rows={"Converged": [True]}).to_latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": {"A": [1, 2]}}, "each of the 3 fits"),
        ({"rows": {"A": "yes"}}, "each of the 3 fits"),
        ({"rows": {"A": {"iv": 1}}}, "Did you mean 'IV'"),
        ({"rows": {"Covarience": None}}, "Did you mean 'Covariance'"),
        ({"rows": ["A"]}, "rows must be a dict"),
        ({"facts": {"A": 1, "B": 2, "C": 3}}, "use rows="),
        ({"rename": {"sex = M": "Male"}}, r"There are .*sex\[T.M\]"),
        ({"rename": ["x"]}, "rename must be a dict"),
        ({"label": "tab:a"}, "needs a caption"),
        ({"label": "a}", "caption": "A"}, "cannot be a key"),
    ],
)
def test_bad_options_are_explained(regressions, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.compare(regressions, **options)


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("beta[sex[T.M], death]", "beta: sex = M, death"),
        ("beta[sex[F]:age, 1]", f"beta: sex = F {TIMES} age, 1"),
        ("C(year)[T.2000]:age", f"year = 2000 {TIMES} age"),
        ("C(town, contr.treatment('b'))[T.a, c]", "town = a, c"),
        ("beta[band[T.(0, 5]], exit]", "beta: band = (0, 5], exit"),
        ("cost_type[I(age ** 2)]", "cost type: age²"),
        *(
            (label, label)
            for label in ["log_wage", "s[0, 1]", "poly(x, 2)[1]", "C(g, contr.sum)[S.a]", "at 10:30", "a]", "[a]", ""]
        ),
    ],
)
def test_readable_names(label, expected):
    assert readable(label) == expected


@given(st.lists(st.lists(st.sampled_from(["a", "[a]", "[T.a]", "C(a)", ":", ": ", " = ", "_", " "])).map("".join)))
def test_different_labels_never_get_one_name(labels):
    labels = [*labels, *map(readable, labels), "C(a)[T.a]", "a[T.a]"]
    assert len(set(default_names(labels).values())) == len(set(labels))


def test_readable_names_are_only_for_show(regressions, matrices):
    fit = regressions["OLS"]
    assert "sex = M" in cells(jm.compare(fit, keep="sex[T.M]")) and "sex[T.M]" in fit.summary()
    assert "sex[T.M]" in cells(jm.compare(fit, exact_labels=True))
    assert "Sex = M" in cells(jm.compare(fit, rename={"sex": "Sex"}))
    assert r"$\Sigma${[}0, 0{]} &" in jm.compare(matrices["a"], rename={"s": jm.Latex(r"$\Sigma$")}).to_latex()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (r"$\beta_{ij}$", "β_ij"),
        (r"\textbf{Price} (\$)", "Price ($)"),
        ("$R^2$", "R²"),
        (r"$\frac{a+b}{2}$", "(a+b)/2"),
        (r"$\hat{\theta}$", "θ-hat"),
    ],
)
def test_the_plain_form_of_latex(source, expected):
    assert jm.Latex(source).plain == expected


def test_latex_survives_copying_and_catches_a_missing_r():
    text = jm.Latex("$x$", plain="own")
    assert [(x, x.plain) for x in (copy.deepcopy(text), pickle.loads(pickle.dumps(text)))] == [("$x$", "own")] * 2
    with pytest.raises(jm.InputError, match="Put r before"):
        jm.Latex("$\beta$")


def test_raw_latex_is_raw_everywhere_and_plain_in_other_formats(regressions, tmp_path):
    raw = jm.Latex(r"$\beta_1$")
    options = {"rename": {"x": raw}, "rows": {raw: [raw]}, "caption": raw, "notes": raw}
    table = jm.compare({raw: regressions["OLS"]}, label="tab:a_b", **options)
    assert table.to_latex().count(raw) == 6 and r"\label{tab:a_b}" in table.to_latex()
    table.save(tmp_path / "t.xlsx")
    sheet = str(list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.values))
    for text in (table.to_text(), table.to_html(), table.to_markdown().replace("\\", ""), sheet):
        assert text.count("β_1") == 6 and "$" not in text
    assert r"\caption{\$5 \& up}" in jm.compare(regressions, caption="$5 & up").to_latex()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles_and_a_long_note_does_not_widen_it(regressions, tmp_path):
    fits = regressions | {"β & 5%": regressions["OLS"].derive(lambda p: {"a_b:c": 1e-7 * p["x"]})}
    jm.compare(fits).save(tmp_path / "short.tex")
    jm.compare(fits, notes="A long note. " * 40).save(tmp_path / "long.tex")
    jm.compare(fits, keep="x", caption="100% <b>", label="tab:a_b").save(tmp_path / "float.tex")
    sizes = "".join(rf"\sbox2{{\input{{{name}}}}}\typeout{{SIZE \the\wd2 \the\ht2}}" for name in ("short", "long"))
    body = rf"\begin{{document}}{sizes}\input{{float}}\end{{document}}"
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\usepackage{booktabs}" + body)
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
    short, long = np.array(re.findall(r"SIZE ([\d.]+)pt([\d.]+)pt", done.stdout), dtype=float)
    assert long[0] == short[0] and long[1] > short[1]
