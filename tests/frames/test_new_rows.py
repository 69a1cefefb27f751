"""`Design.apply` codes new rows as the fitted ones were."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.frames.responses import response
from jaxmatch.frames.value_labels import labelled_categorical

SCHOOLS = {1: "primary", 2: "secondary", 3: "college"}


@pytest.fixture(scope="module")
def table():
    r = np.random.default_rng(0)
    grade = np.arange(40) % 3 + 1
    return pd.DataFrame({"age": r.permutation(40) + 20, "number": grade, "sick": r.random(40) < 0.5}).assign(
        grade=pd.Categorical(grade),
        school=labelled_categorical(grade, SCHOOLS),
        size=pd.Categorical.from_codes(grade - 1, ["small", "medium", "large"], ordered=True),
    )


@pytest.mark.parametrize(
    "formula",
    [
        "I(age - age.mean())",
        "I((age - np.mean(age)) / age.std())",
        "I(age > age.median()):age",
        "I(age / max(age))",
        "I(age - age[sick].mean())",
        "I(age / age.iloc[0])",
        "C(np.digitize(age, np.quantile(age, [0.3, 0.6])))",
        "I(age - number.map(age.groupby(number).mean()))",
        "center(log(age)) + scale(age) + I(center(age)**2)",
        "poly(age, 3)",
        "bs(age, df=5)",
        "I(age.rank())",
        "I(age / len(age))",
        "I(age - age.groupby(grade).transform('mean'))",
        "C(age.rank() // 15, contr.sum)",
        "I(age.cumsum())",
        "I(size.cat.codes)",
    ],
)
@pytest.mark.parametrize("rows", [[5], [30, 2, 2, 17]])
def test_a_fitted_row_keeps_its_values_in_any_company(table, formula, rows):
    made = pickle.loads(pickle.dumps(jm.design(formula, table)))
    assert_allclose(made.apply(table.iloc[rows]), made.matrix[rows])


def test_a_summary_keeps_its_fitted_value(table):
    made = jm.design("0 + I((age - age.mean()) / age.std())", table)
    assert_allclose(made.apply(pd.DataFrame({"age": [80.0]})), [[(80 - 39.5) / table["age"].std()]])


def test_a_rank_of_unseen_values_warns(table):
    with pytest.warns(jm.JaxmatchWarning, match="depends on other rows"):
        jm.design("I(age.rank())", table).apply(table.assign(age=table["age"] + 0.5))


def test_a_result_that_pandas_sorted_returns_to_its_rows(table):
    found = jm.design("0 + I(age.groupby(number).expanding().sum().droplevel(0))", table)
    assert_allclose(found.matrix[:, 0], table.groupby("number")["age"].cumsum())


FORMS = {
    "whole": lambda x: x,
    "float": lambda x: x.astype(float),
    "nullable": lambda x: pd.array(x, "Int8"),
    "categorical": lambda x: pd.Categorical(x, [9, 3, 2, 1]),
    "labelled": lambda x: labelled_categorical(x, SCHOOLS),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["number", "grade", "school"])
@pytest.mark.parametrize("formula", ["{0} + age", "C({0}):age", "I({0}**2)"])
def test_a_variable_may_come_in_another_form(table, form, name, formula):
    made, rows = jm.design(formula.format(name), table), [2, 1, 5]
    new = table.iloc[rows].assign(**{name: FORMS[form](table["number"].to_numpy()[rows])})
    assert_allclose(made.apply(new), made.matrix[rows])


@pytest.mark.parametrize(
    ("formula", "name", "value", "expected"),
    [
        ("school", "school", "college", [1, 0, 1]),
        ("I(school**2)", "school", "college", [1, 9]),
        ("I(school**2)", "school", 2.5, [1, 6.25]),
        ("I(size > 'small')", "size", "large", [1, 1]),
        ("C(sick)", "sick", 1, [1, 1]),
        ("I(~sick)", "sick", 1.0, [1, 0]),
        ("sick", "sick", 0.25, [1, 0.25]),
        ("C(number)", "number", True, [1, 0, 0]),
    ],
)
def test_one_new_value(table, formula, name, value, expected):
    assert_allclose(jm.design(formula, table).apply(pd.DataFrame({name: [value]})), [expected])


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("grade", {"grade": [2.5]}, "grade is 2.5, and was 1, 2, 3"),
        ("size", {"size": [2]}, "size is 2, and was 'small'"),
        ("school", {"school": [4]}, "level that the formula was not built on"),
        ("age", {"age": ["old"]}, "'age' must hold numbers"),
        ("age", {"age": [np.inf]}, "not a finite number"),
        ("log(age)", {"aeg": [30]}, "no column 'age'"),
    ],
)
def test_values_that_the_fit_cannot_code_are_refused(table, formula, new, message):
    with pytest.raises(jm.InputError, match=message):
        jm.design(formula, table).apply(pd.DataFrame(new))


def test_a_derivative_holds_a_summary_at_its_fitted_value(table):
    table = table.rename(columns={"age": "my.age"})
    made = jm.design("0 + I((my.age - my.age.mean())**2 * school)", table)
    ages = table["my.age"].to_numpy(float) + 3
    values, slopes = jax.jvp(response(made, table, "my.age"), (ages,), (np.ones(40),))
    assert_allclose(values, made.apply(table.assign(**{"my.age": ages})))
    assert_allclose(slopes[:, 0], 2 * (ages - 39.5) * table["number"])
