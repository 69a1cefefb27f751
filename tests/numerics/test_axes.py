import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.numerics.axes import matched

AXES = {"matrix": "IJ", "left": "I", "right": "J"}
MATRIX = pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["a", "b"], ["x", "y", "z"])


def test_each_axis_follows_the_first_argument_that_has_it():
    found = matched({"matrix": MATRIX, "left": MATRIX["x"][::-1], "right": MATRIX.loc["a"][["y", "z", "x"]]}, AXES)
    assert found["left"].tolist() == [1, 4] and found["right"].tolist() == [1, 2, 3]


def test_default_labels_are_taken_in_order_and_numbered_axes_are_sorted():
    assert matched({"matrix": MATRIX, "left": pd.Series([7, 8])}, AXES)["left"].tolist() == [7, 8]
    shuffled = {"left": pd.Series([7, 8], [1, 0])}
    assert matched(shuffled, AXES)["left"].tolist() == [7, 8]
    assert matched(shuffled, {"left": "i"})["left"].tolist() == [8, 7]


def test_doubtful_orders_are_refused():
    with pytest.raises(jm.InputError, match="left has the labels a, c where matrix has a, b"):
        matched({"matrix": MATRIX, "left": pd.Series([1, 2], ["a", "c"])}, AXES)
    values = {"matrix": np.ones((2, 3)), "left": MATRIX["x"], "other": MATRIX["y"][::-1]}
    with pytest.raises(jm.InputError, match="different orders, and matrix has none"):
        matched(values, AXES | {"other": "I"})
    with pytest.raises(jm.InputError, match="left must hold only numbers"):
        matched({"left": pd.Series(["a", "b"])}, AXES)
