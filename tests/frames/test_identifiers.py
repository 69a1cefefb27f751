import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmatch as jm
from jaxmatch.frames.identifiers import by_identifier, locate, per_unit
from jaxmatch.frames.value_labels import labelled_categorical


def test_a_labelled_number_is_found_by_its_text_or_by_a_plain_code():
    towns = pd.Series(labelled_categorical([7, 3], {3: "Ghent", 7: "Leuven"}))
    assert_array_equal(locate(towns, [3, 7.0, "Ghent", 5, None]), [1, 0, 1, -1, -1])
    assert_array_equal(locate([3, 7], towns), [1, 0])
    coded_apart = pd.Series(labelled_categorical([3, 7], {3: "Leuven", 7: "Liege"}))
    assert_array_equal(locate(towns, coded_apart), [0, -1])


def test_long_identifiers_stay_apart_beside_floats():
    assert_array_equal(locate(pd.Series([2**53 + 1, 2**53]), pd.Series([2.0**53])), [1])


def test_a_series_by_row_is_not_mistaken_for_one_by_unit():
    table = pd.DataFrame({"unit": [2, 2, 0, 0, 1, 1], "w": [30, 30, 10, 10, 20, 20]})
    units, first = pd.Index([0, 1, 2], name="unit"), table.drop_duplicates("unit")

    def read(values):
        return per_unit("weights", values, units, [(table, table["unit"].to_numpy())])

    by_row = table["w"], table["w"].sort_values(), table["w"].rename(None), first["w"], table["w"][1:]
    by_unit = first.set_index("unit")["w"], table.set_index("unit")["w"], pd.Series({1: 20, 2: 30, 0: 10})
    for values in (*by_row, *by_unit):
        assert_array_equal(read(values), [10, 20, 30])
    with pytest.raises(jm.InputError, match="no value for unit 1"):
        read(table["w"][:4])
    with pytest.raises(jm.InputError, match="varies within unit 0, 1, 2"):
        read(pd.Series(np.arange(6)))


def test_a_series_indexed_by_identifiers_is_not_mistaken_for_one_by_row():
    table = pd.DataFrame({"family": [2, 0, 1], "w": [30, 10, 20]})
    found = by_identifier("weights", table.set_index("family")["w"].sort_index(), table, "family")
    pd.testing.assert_series_equal(found, table["w"])
