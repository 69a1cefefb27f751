import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.models import family


@pytest.fixture
def tables():
    families = {
        "family": list("abc"),
        "father_income": [2e4, 3e4, 4e4],
        "mother_income": [1e4, 2e4, 5e3],
        "x": [0, 1, 3],
    }
    tests = {
        "family": list("abacb"),
        "age": [5, 6, 7, 5.5, 8],
        "score": [10, 0, 11, 100, 55],
        "divorced": [0, 1, 1, 0, 1],
    }
    return pd.DataFrame(families), pd.DataFrame(tests)


def test_tests_become_spans_and_bands(tables):
    model = family.Families(*tables)
    np.testing.assert_array_equal(model.data.spans, [[5, 2], [6, 2], [5.5, 0]])
    np.testing.assert_array_equal(model.data.seen // 2, [[0, 1], [0, 5], [9, 9]])
    np.testing.assert_array_equal(model.data.seen % 2, [[0, 1], [1, 1], [0, 0]])
    np.testing.assert_array_equal(model.data.incomes[0], [8, 4])


@pytest.mark.parametrize(
    ("table", "column", "row", "value", "message"),
    [
        (0, "mother_income", 1, 0, "'mother_income' is zero or negative in row 1.*income_floor"),
        (0, "father_income", 2, -5, "'father_income' is zero or negative in row 2"),
        (0, "father_income", 2, np.nan, "'father_income' has no value in row 2"),
        (0, "family", 2, "a", "repeats in rows 0, 2"),
        (1, "age", 2, 4, "not above that of the one before in row 2"),
        (1, "age", 4, 6, "not above that of the one before in row 4"),
        (1, "age", 3, 66, "outside 0 to 30 in row 3"),
        (1, "divorced", 4, 0, "married after a divorce in row 4"),
        (1, "divorced", 0, 2, "not 0 or 1 in row 0"),
        (1, "score", 1, 101, "outside 0 to 100 in row 1"),
        (1, "score", 3, -3, "outside 0 to 100 in row 3"),
        (1, "family", 3, "z", "that the families lack in row 3"),
    ],
)
def test_bad_rows_are_named(tables, table, column, row, value, message):
    tables[table].loc[row, column] = value
    with pytest.raises(jm.InputError, match=message):
        family.Families(*tables)


def test_floor_dropping_and_policy_columns(tables):
    families, tests = tables
    with pytest.raises(jm.InputError, match="no test in row 2"):
        family.Families(families, tests.drop(3))
    tests.loc[1, "score"], families.loc[0, "mother_income"] = np.nan, 0
    families = families.assign(rate=[0.1, 0, 0.3], custody=0.4, state=["bilateral", "unilateral", "unilateral"])
    options = {"income_floor": 500, "missing": "drop", "law": "state"}
    data = family.Families(families, tests.drop(3), support="rate", **options).data
    np.testing.assert_array_equal(data.incomes, [[8, 0.2], [12, 8]])
    np.testing.assert_array_equal(data.spans, [[5, 2], [8, 0]])
    np.testing.assert_array_equal([data.support, data.custody, data.bilateral], [[0.1, 0], [0.4, 0.4], [1, 0]])
    np.testing.assert_array_equal(family.Families(families, tests, support=0, **options).data.support, 0)
    with pytest.raises(jm.InputError, match="'rate' is out of range in rows 0, 2"):
        family.Families(families.assign(rate=[17, 0, 25]), tests, support="rate", **options)


def test_options_that_cannot_work(tables):
    with pytest.warns(jm.JaxmatchWarning, match="income_unit"):
        family.Families(*tables, income_unit=1)
    with pytest.raises(jm.InputError, match="smoothing=0"):
        family.Families(*tables, smoothing=0).fit()
    with pytest.raises(jm.InputError, match="do not apply"):
        family.Families(*tables).fit(method="likelihood", steps=1)
    with pytest.raises(jm.InputError, match="curvature must lie"):
        family.Families(*tables).fit({"curvature": 1.2})
