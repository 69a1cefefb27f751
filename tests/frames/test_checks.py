import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.frames.checks import has_column, warn_of_lookalikes


def test_an_optional_column_that_is_nearly_there_is_an_error():
    table = pd.DataFrame(columns=["Single Men", "weights"])
    assert has_column(table, "weights") and not has_column(table, "single_women")
    with pytest.raises(jm.InputError, match="Rename it to 'single_men'"):
        has_column(table, "single_men")


@pytest.mark.parametrize("other", ["new york", "New  York", "New\u00a0York", "New York."])
def test_labels_that_differ_only_in_their_typing_warn(other):
    warn_of_lookalikes(pd.Series(["New York"] * 3 + ["Newark"], name="city"))
    with pytest.warns(jm.JaxmatchWarning, match="correct row 3"):
        warn_of_lookalikes(pd.Series(["New York"] * 3 + [other], name="city"))


def test_a_column_that_is_in_the_index_is_pointed_out():
    with pytest.raises(jm.InputError, match="no column 'firm'.*reset_index"):
        jm.design("firm", pd.DataFrame({"firm": [1, 2], "y": [1, 2]}).set_index("firm"))
