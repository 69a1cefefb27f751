"""Files as people save them give the estimates of clean tables: for marriage, and for placement's three with dates."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.models import demand, marriage, placement


def save(table, path, *, sep=",", decimal=".", thousands="", missing="", dates="%Y-%m-%d", header=str, pad="", **form):
    def cell(value):
        if pd.isna(value):
            return missing
        if isinstance(value, int | float):
            return f'"{format(value, ",").translate({44: thousands, 46: decimal})}"'
        return f'"{pad}{value.strftime(dates) if isinstance(value, pd.Timestamp) else value}{pad}"'

    rows = [list(map(header, table.columns)), *([cell(value) for value in row] for row in table.astype(object).values)]
    if form.get("blanks"):
        rows = [[], *(["", *row[:2], "", *row[2:], ""] for row in rows), [""] * 5]
        rows.insert(5, [])
    lines = [*form.get("title", ()), *map(sep.join, rows), ""]
    path.write_bytes(form.get("ending", "\n").join(lines).encode(form.get("encoding", "utf-8")))


FORMS = {
    "clean": {},
    "byte-order mark": {"encoding": "utf-8-sig"},
    "UTF-16 with tabs": {"encoding": "utf-16", "sep": "\t"},
    "Windows code page": {"encoding": "cp1252"},
    "semicolons and decimal commas": {"sep": ";", "decimal": ",", "dates": "%d.%m.%Y"},
    "thousands": {"thousands": ",", "dates": "%m/%d/%Y"},
    "continental thousands": {"sep": ";", "decimal": ",", "thousands": "."},
    "title": {"title": ["Table 1", "Source: simulated", ""]},
    "blank rows and columns": {"blanks": True},
    "upper-case headers": {"header": str.upper},
    "headers with spaces": {"header": lambda name: f" {name.replace('_', ' ').title()} "},
    "padded labels": {"pad": "  "},
    "CRLF": {"ending": "\r\n"},
    "CR": {"ending": "\r"},
    "NA": {"missing": "NA"},
    "full stop": {"missing": "."},
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
}

pytestmark = pytest.mark.filterwarnings("ignore:.*read as cp1252")


def written(table, folder, name, form):
    path = folder / f"{name}.{form if callable(FORMS[form]) else 'csv'}"
    FORMS[form](table, path) if callable(FORMS[form]) else save(table, path, **FORMS[form])
    return path


@pytest.fixture(scope="module")
def marriages():
    table = marriage.simulate(1, states=6)[0]
    table = table.astype(dict.fromkeys(("market", "state", "man", "woman", "relationship"), str))
    table["state"] = "0" + pd.Series(pd.factorize(table["state"])[0]).astype(str)
    table["Gap"] = np.where(np.arange(len(table)) == 7, np.nan, np.cos(np.arange(len(table))).round(4))
    return table.replace({"relationship": {"cohabitation": "unión libre"}})


def marriage_estimates(table):
    model = marriage.Marriage(table, "Gap + relationship * C(year) + state", missing="drop")
    return model.fit(absorb="man:woman").tidy()


@pytest.mark.parametrize("form", FORMS)
def test_marriage(marriages, tmp_path, form):
    found = marriage_estimates(written(marriages, tmp_path, "marriages", form))
    pd.testing.assert_frame_equal(found, marriage_estimates(marriages), rtol=1e-9)
    assert any("[T.01]" in label for label in found.index)


@pytest.fixture(scope="module")
def county():
    *tables, truth = placement.simulate(0, regions=2, days=16)
    for table in tables:
        for name in table.columns.intersection(["child", "home"]):
            table[name] = table[name].map("0{:05}".format)
        for name in table.columns.intersection(["child_type", "home_type", "reason"]):
            table[name] = table[name].astype(object).replace({"group": "résidence"})
        if "day" in table:
            table["day"] = pd.Timestamp("2011-03-01") + pd.to_timedelta(table["day"], "D")
    return tables, truth, placement_results(tables, truth)


def placement_results(tables, truth):
    """The arrays of the likelihood, which are all that a fit sees, and a counterfactual that uses the dates."""
    model = placement.Placement(*tables, placement.SIMULATED_FORMULA, draws=4)
    options = {"pair_columns": placement.distance_to_school, "replicates": 2}
    return (
        model.names,
        jax.tree.leaves(model.data),
        model.counterfactuals(truth, placement.Scenario(every=3), **options),
    )


@pytest.mark.parametrize("form", FORMS)
def test_placement(county, tmp_path, form):
    tables, truth, (names, arrays, outcomes) = county
    found = placement_results([written(table, tmp_path, str(i), form) for i, table in enumerate(tables)], truth)
    assert found[0] == names
    for ours, clean in zip(found[1], arrays, strict=True):
        np.testing.assert_allclose(np.asarray(ours, float), np.asarray(clean, float), rtol=1e-11, atol=1e-11)
    pd.testing.assert_frame_equal(found[2], outcomes, rtol=1e-9)


def placement_estimates(tables):
    model = placement.Placement(*tables, "age + distance + home_type", draws=2, child_type=None, home_type=None)
    held = dict.fromkeys(("gamma", "phi", "phi_bar", "mu", "frailty_root"), 0)
    return model.fit(fixed=held, check_draws=False, cov="opg", optimizer="secant").tidy()


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.*effective draws")
def test_placement_estimates(county, tmp_path):
    clean = placement_estimates(county[0])
    assert clean["std_error"].notna().sum() >= 10
    for form in FORMS:
        found = placement_estimates([written(table, tmp_path, str(i), form) for i, table in enumerate(county[0])])
        pd.testing.assert_frame_equal(found, clean, rtol=1e-6, obj=form)


def test_names_that_differ_only_in_case_are_not_guessed_between():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=["y", "Age", "AGE"])
    with pytest.raises(jm.InputError, match="no column 'age'"):
        jm.iv("y ~ age", table)
    with pytest.raises(jm.InputError, match="no column 'Aeg'. Did you mean"):
        jm.iv("y ~ Aeg", table)


def test_text_in_a_file_or_a_saved_fit_is_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('ran', 'w')"
    table = pd.DataFrame({"y": np.arange(8.0) ** 2, code: np.arange(8), "kind": [code, "b"] * 4})
    table.to_csv("t.csv", index=False)
    jm.iv("y ~ kind", "t.csv").save("fit.jmfit")
    assert "kind[T.open('ran', 'w')]" in jm.load("fit.jmfit").tidy().index and not (tmp_path / "ran").exists()


def test_limits_are_met_at_once(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(3 * 10**9)
    with pytest.raises(jm.InputError, match="3.0 GB, and the limit"):
        jm.read_table(tmp_path / "huge.csv")
    with pytest.raises(jm.InputError, match=r"about 9,000,001 columns, most of them for C\(a\):C\(b\)"):
        jm.design("C(a):C(b)", pd.DataFrame({"a": range(3000), "b": range(3000)}))


def test_a_column_spelt_in_two_ways_is_not_taken_for_two():
    products = demand.simulate(0, markets=5)[0].rename(columns={"prices": "Prices"}).assign(NP=1)
    with pytest.raises(jm.InputError, match="prices"):
        demand.RandomCoefficients(products, linear="1 + prices + Prices:size")
    assert "Instrumented: prices" in str(demand.RandomCoefficients(products, linear="1 + prices + np.exp(size)").fit())


def test_a_name_in_one_table_is_not_made_up_in_another(county):
    children, homes, pairs = county[0]
    model = placement.Placement(children, homes.assign(Age=40), pairs.rename(columns=str.upper), "age + distance")
    assert model.names == ("Intercept", "age", "distance")
