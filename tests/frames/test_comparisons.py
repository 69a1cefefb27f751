"""Dates and codes that are written as text keep their meaning in a formula, and in new rows."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.frames.value_labels import labelled_categorical

START = pd.to_datetime(["2020-04-13", "2020-05-02", "2021-01-01", "2019-12-25", "2020-04-03", "2020-01-30"])
DATES = pd.DataFrame({"start": START, "end": START[::-1], "person": list("aabbcc"), "sick": [False] * 5 + [True]})
CODES = pd.DataFrame({"state": ["01", "10", "12", "10"], "year": [2010, 2011, 2011, 2012]})


def written(style):
    return DATES.assign(start=START.strftime(style), end=START[::-1].strftime(style))


@pytest.mark.parametrize("style", ["%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%d"])
@pytest.mark.parametrize(
    "term",
    [
        "I(start == start.max())",
        "I(start > min(start))",
        "I((start - start.min()).dt.days)",
        "I((start - '2020-01-01').dt.days)",
        "I((np.maximum(start, end) - start).dt.days)",
        "I(start.rank())",
        "I(start == start.groupby(person).transform('min'))",
        "I(start == '2020-04-13')",
        "I(start.isin(['2020-04-13', '2020-04-03']))",
        "I(start.between('2020-01-01', '2020-04-30'))",
        "I(start.dt.month)",
        "center(start)",
    ],
)
def test_text_gives_what_dates_give_even_in_rows_that_leave_the_order_open(style, term):
    expected, made = jm.design(term, DATES).matrix, jm.design(term, written(style))
    assert_allclose(made.matrix, expected)
    assert_allclose(made.apply(written(style).iloc[[4, 1]]), expected[[4, 1]])


def test_a_quoted_date_follows_its_column():
    later = jm.design("0 + I(start > '05/04/2020')", written("%d/%m/%Y"))
    assert_allclose(later.matrix[:, 0], START > "2020-04-05")
    with pytest.warns(jm.JaxmatchWarning, match="read as 4 May 2020"):
        jm.design("I(start > '05/04/2020')", DATES)


def test_dates_can_still_be_used_as_text():
    table = written("%d/%m/%Y").iloc[[1, 2, 4]]  # whose order is open
    made = jm.design("0 + I(start.str[-4:] == '2020') + I(start == '03/04/2020')", table)
    assert_allclose(made.matrix.T, [[1, 0, 1], [0, 0, 1]])
    with pytest.raises(jm.InputError, match="dates="):
        jm.design("I(start.rank())", table)


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("test", ["state == 1", "10 != state", "state.isin([1, 10])", "year.isin(['2010'])"])
def test_text_is_not_compared_with_a_number(test, kind):
    with pytest.raises(jm.InputError, match="The formula compares"):
        jm.design(f"I(({test}) | (year > 2011))", CODES.astype({"state": kind}))


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("formula", ["state", "C(state)", "I(state == '10') + C(year)"])
def test_codes_may_come_as_numbers_and_numbers_as_text(formula, kind):
    made = jm.design(formula, CODES.astype({"state": kind}))
    assert_allclose(made.apply(CODES.astype({"state": int, "year": str})), made.matrix)


@pytest.mark.parametrize(
    "term", ["C(x, contr.treatment({}))", "C(x, levels=[{}, 1, 5])", "I(x.isin(['low', {}]))", "I(x.eq({}))"]
)
def test_a_labelled_level_may_be_named_by_its_code(term):
    table = pd.DataFrame({"x": labelled_categorical([1, 2, 5, 2], {1: "low", 2: "middle", 5: "high"})})
    by_code, by_label = (jm.design(term.format(level), table) for level in (2, "'middle'"))
    assert_allclose(by_code.matrix, by_label.matrix)
    assert_allclose(by_code.apply(table[1:2]), by_label.matrix[1:2])


def test_text_may_be_compared_with_a_missing_value():
    assert jm.design("0 + I(state.isin(['01', np.nan]))", CODES).matrix.sum() == 1
