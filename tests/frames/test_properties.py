"""Whatever is written in whatever style is read back as it was, or refused with the option that settles it."""

import csv
import io

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxmatch as jm

WORDS = st.text("abcdéñü ,;\t\"'-", min_size=1, max_size=8).map(lambda text: f"x{text}y")
CODES = st.integers(0, 999).map("0{:03}".format)
AMOUNTS = st.none() | st.tuples(st.integers(-(10**7), 10**7), st.integers(0, 4))
ROWS = st.lists(st.tuples(CODES, WORDS, AMOUNTS, st.integers(0, 10**7)), min_size=1, max_size=6)
STYLES = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "missing": st.sampled_from(["", "NA", "."]),
        "title": st.booleans(),
        "padding": st.sampled_from(["", " "]),
    }
)


def written(rows, style):
    def number(value, digits):
        return f"{value / 10**digits:,.{digits}f}".translate(dict(zip(b".,", style["marks"], strict=True)))

    lines = [["A survey"], []] * style["title"] + [["code", "name", "amount", "count"]]
    for code, name, amount, count in rows:
        cells = code, name, style["missing"] if amount is None else number(*amount), number(count, 0)
        lines.append([f"{cell}{style['padding']}" for cell in cells])
    csv.writer(stream := io.StringIO(), delimiter=style["delimiter"], lineterminator=style["ending"]).writerows(lines)
    return stream.getvalue().encode(style["encoding"])


@pytest.mark.filterwarnings("ignore:.*read as cp1252", "ignore:.*count as different labels", "ignore:.*as one number")
@settings(max_examples=500)
@given(ROWS, STYLES)
@pytest.mark.slow
def test_tables_survive_any_style(tmp_path_factory, rows, style):
    assume((style["delimiter"], style["marks"][1]) != (",", "."))  # between commas, a lone 1.000 is by rule a decimal
    (path := tmp_path_factory.getbasetemp() / "styled.csv").write_bytes(written(rows, style))
    try:
        table = jm.read_table(path)
    except (jm.InputError, jm.JaxmatchWarning) as error:
        assert "decimal=" in str(error)
        table = jm.read_table(path, decimal=style["marks"][0])
    codes, names, amounts, counts = map(list, zip(*rows, strict=True))
    assert (table["code"].tolist(), table["name"].tolist(), table["count"].tolist()) == (codes, names, counts)
    np.testing.assert_array_equal(table["amount"], [np.nan if x is None else x[0] / 10 ** x[1] for x in amounts])


@pytest.mark.filterwarnings("ignore::jaxmatch.JaxmatchWarning")
@settings(max_examples=500)
@given(st.binary(max_size=60) | st.text('ab01,;.\n\r\t"/ -e', max_size=60).map(str.encode))
def test_any_bytes_give_a_table_or_an_input_error(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes(content)
    try:
        assert len(jm.read_table(path).columns)
    except jm.InputError as error:
        assert "any.csv" in str(error)
