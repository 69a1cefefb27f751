"""Indexes of whole numbers that count different things."""

import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.frames.alignment import by_label


def test_the_lines_of_a_file_are_not_matched_to_pandas_rows(tmp_path):
    (tmp_path / "t.csv").write_text("price\n" + "".join(f"{10 * i}\n" for i in range(1, 9)))
    ours, theirs = jm.read_table(tmp_path / "t.csv"), pd.read_csv(tmp_path / "t.csv")
    assert by_label("prices", ours["price"], ours.index[2:5]).tolist() == [30, 40, 50]
    assert by_label("prices", theirs["price"], ours.index).tolist() == ours["price"].tolist()
    for given, table in ((ours, theirs), (theirs, ours)):
        with pytest.raises(jm.InputError, match="lines of a file"):
            by_label("prices", given["price"], table.index[2:5])


def test_a_default_index_that_is_taken_for_identifiers_warns():
    prices, products = pd.Series([10, 20, 30]), pd.Index([2, 0, 1], name="product")
    with pytest.warns(jm.JaxmatchWarning, match="default index .* 'product'"):
        assert by_label("prices", prices, products).tolist() == [30, 10, 20]
    assert by_label("prices", prices.rename_axis("product"), products).tolist() == [30, 10, 20]
    assert by_label("prices", prices, products.rename(None)).tolist() == [30, 10, 20]
