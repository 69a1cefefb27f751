"""pyarrow's splitting and the plain reading of numbers change only the speed, wherever in a file an oddity lies."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmatch as jm
from jaxmatch.frames.reading import columns, delimited, layout
from jaxmatch.frames.reading.plain_numbers import PlainNumbers

ROWS = 120
USUAL = [
    ["1", "20", "-3"],
    ["0.25", "1.1", "-7.5e-3"],
    ["2.50", "13.75"],
    ["1.713", "380"],
    ['"0,5"', '"12,25"'],
    ["a", '"b c"', "é"],
    ["2011-04-03", "2012-01-31"],
    ["TRUE", "FALSE"],
    ["", "NA", "4"],
]
ODD_CELLS = st.sampled_from(
    [
        *["", " ", "NA", '"NA"', "n/a", "-", ".", "nan", "inf", "Infinity", "007", "-01", "+5", "-0", "0x10", "1e400"],
        *["1.10", "2.5", "1.", ".5", "1E3", "1.234", '"1,234"', '"1,5"', "12%", "$3", "99", "99.0", " 4 ", "4\u00a0"],
        *[
            "9007199254740993",
            "1e16",
            "word",
            "Total",
            '"a\nb"',
            '"a\r\nb"',
            ' "a,b"',
            '"open',
            'a"b',
            '"a""b"',
            "\x1f",
        ],
    ]
) | st.text('01.,-+eE" \n\r;', max_size=5)
ODD_LINES = st.sampled_from(
    ["", " ", ",,", "a,b,c", "1,2", "1,2,3,", "1,2,3,4", "Source: x,,", "\ufeff1,2,3", "Total,,"]
)
PLACES = st.integers(0, ROWS - 1)


def outcome(path, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return jm.read_table(path, **options), [str(warning.message) for warning in caught]
        except jm.InputError as error:
            return pd.DataFrame(), [str(error)]


def fast(path, options):
    """Small blocks make a short file take the path of a long one."""
    with (
        mock.patch.multiple(delimited, _BLOCK_BYTES=1, _FEWEST_BLOCK_LINES=layout.MOST_FOOTER_ROWS + 5),
        mock.patch.object(layout, "_BATCH_CELLS", 90),
        mock.patch.object(columns, "_FEWEST_ROWS_FOR_THREADS", 0),
    ):
        return outcome(path, options)


def careful(path, options):
    with (
        mock.patch.object(delimited, "_split_block", return_value=None),
        mock.patch.object(PlainNumbers, "add", return_value=False),
    ):
        return outcome(path, options)


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from(USUAL), min_size=3, max_size=3),
    st.lists(st.tuples(PLACES, st.integers(0, 2), ODD_CELLS), max_size=3),
    st.lists(st.tuples(PLACES | st.just(ROWS), ODD_LINES), max_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([{}, {}, {"decimal": ","}, {"decimal": "."}, {"na_values": [99, "word"]}, {"na_values": []}]),
)
def test_both_paths_agree(tmp_path_factory, usual, odd_cells, odd_lines, delimiter, ending, options):
    rows = [[choices[row % len(choices)] for choices in usual] for row in range(ROWS)]
    for row, column, cell in odd_cells:
        rows[row][column] = cell
    for row, line in odd_lines:
        rows.insert(row, line.split(","))
    path = tmp_path_factory.getbasetemp() / "paths.csv"
    path.write_bytes("".join(delimiter.join(cells) + ending for cells in [list("abc"), *rows]).encode())
    (found, said), (expected, expected_said) = fast(path, options), careful(path, options)
    assert said == expected_said
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_a_long_column_of_names_is_read_without_finding_its_repeats(tmp_path):
    names = [f"person{i}" for i in range(100_000)]
    names[-5:] = "NA", "", "person1", "Zoe\u0308", "NA"
    (tmp_path / "t.csv").write_text("name,x\n" + "".join(f"{name},1\n" for name in names), "utf-8")
    found = jm.read_table(tmp_path / "t.csv")["name"]
    assert found.fillna("").tolist() == [*names[:-5], "", "", "person1", "Zoë", ""]


def test_a_clean_file_takes_the_fast_path_and_equals_pandas(tmp_path):
    rng, size = np.random.default_rng(0), 20_000
    table = pd.DataFrame({"id": np.arange(size), "x": rng.normal(size=size), "town": rng.choice(["a", "b c"], size)})
    table.loc[::7, "x"] = np.nan
    table.to_csv(tmp_path / "t.csv", index=False)
    with (
        mock.patch.object(layout, "_as_batch", wraps=layout._as_batch) as slow_rows,
        mock.patch.object(columns, "_ColumnReader", wraps=columns._ColumnReader) as slow_columns,
    ):
        found = jm.read_table(tmp_path / "t.csv")
    assert sum(len(call.args[0]) for call in slow_rows.call_args_list) < size / 20
    assert [call.args[0] for call in slow_columns.call_args_list] == ["town"]
    pd.testing.assert_frame_equal(found, table.set_axis(pd.Index(np.arange(size) + 2, name="line")), check_exact=True)
