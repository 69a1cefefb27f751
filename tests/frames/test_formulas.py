import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm


@pytest.fixture
def table():
    regions = ["far north", "south", "mid west"] * 2
    return pd.DataFrame(
        {"x": [1.0, 2, 4, 7, 8, 3], "region": regions, "an age": [3, 1, 4, 1, 5, 9]}, index=list("abcdef")
    )


def test_levels_and_names_with_spaces(table):
    made = jm.design("region + log(`an age`)", table)
    assert made.names[:3] == ("Intercept", "region[T.mid west]", "region[T.south]")
    assert_allclose(made.matrix[:, 3], np.log(table["an age"]))


@pytest.mark.parametrize("formula", ["region + center(x)", "C(region) + np.sqrt(x)", "0 + x"])
def test_applies_to_a_subset_of_levels(table, formula):
    made = jm.design(formula, table)
    assert_allclose(made.apply(table.iloc[[1, 4]]), made.matrix[[1, 4]])


@pytest.mark.parametrize("formula", ["region", "C(region)"])
def test_an_unseen_level_is_named(table, formula):
    with pytest.raises(jm.InputError, match="east"):
        jm.design(formula, table).apply(table.assign(region="east"))


def test_a_column_may_share_a_function_name(table):
    made = jm.design("0 + log(scale) + exp", table.assign(scale=table["x"], exp=table["an age"]))
    assert_allclose(made.matrix, np.c_[np.log(table["x"]), table["an age"]])


def test_numbers_among_text_are_refused(table):
    with pytest.raises(jm.InputError, match=r"'x' holds 'n/a'.*row c"):
        jm.design("x", table.assign(x=["1.5", "2", "n/a", "7", "8", "3"]))
    assert len(jm.design("C(x)", table.assign(x=["1", "2", "n/a"] * 2)).names) == 3


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + regoin", "Did you mean 'region'"),
        ("log(y)", "no column 'y'"),
        ("x + I(2 * x)", r"I\(2 \* x\) is a combination of x"),
        ("I(region == 'south') + I(region != 'south')", "is a combination of Intercept, I"),
        ("log(x - 1)", r"log\(x - 1\) is not a finite number in row a"),
        ("y ~ x", "without `~`"),
        ("x + (", "cannot be read"),
        ("nonsense(x)", "cannot be evaluated"),
    ],
)
def test_bad_formulas(table, formula, message):
    with pytest.raises(jm.InputError, match=message):
        jm.design(formula, table)


def test_a_missing_value_names_column_and_row(table):
    table.loc["d", "x"] = np.nan
    with pytest.raises(jm.InputError, match="'x' has no value in row d"):
        jm.design("0 + x", table)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8"])
def test_narrow_integers_do_not_wrap_around(dtype):
    table = pd.DataFrame({"a": [20, 60, 90, 33], "b": [70, 50, 12, 5]}).astype(dtype)
    expected = [[1400, 2500], [3000, 100], [1080, 6084], [165, 784]]
    assert_allclose(jm.design("0 + I(a * b) + I((a - b)**2)", table).matrix, expected)
    assert_allclose(jm.design("0 + a:b", table).matrix[:, 0], np.array(expected)[:, 0])


@pytest.mark.parametrize("formula", ["x + x**2", "x + x^2", "(x - `an age`)**2", "x - `an age`", "I(`an age`^2)"])
def test_arithmetic_is_never_read_as_terms(table, formula):
    with pytest.raises(jm.InputError, match=r"\*\*"):
        jm.design(formula, table)


def test_operations_on_terms_still_work(table):
    assert jm.design("(x + `an age`)**2 - 1", table).names == ("x", "an age", "x:an age")


def test_numbers_declared_as_categories_are_categories(table):
    assert len(jm.design("0 + x + g", table.assign(g=pd.Categorical([1, 2, 3] * 2))).names) == 4
