"""What a cell means: a number, a date, true or false, a label, or nothing."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy import nan

import jaxmatch as jm


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["12%", "12.3 %", "-5%", "0"], [0.12, 0.123, -0.05, 0]),
        (["12,5%", "3%"], [0.125, 0.03]),
        (["$1.00", "$1,234.50", "-$3", "$-4", "($5.25)", "$(6)", "7"], [1, 1234.5, -3, -4, -5.25, -6, 7]),
        (["1.234,50 €", "3\u00a0€"], [1234.5, 3]),
        (["EUR 12", "EUR 3.5"], [12, 3.5]),
        (["R$ 1,5", "R$ 2"], [1.5, 2]),
        (["(300)", "20", "17.25-", "\u22124"], [-300, 20, -17.25, -4]),
        (["1 234", "12'345", "1,23,456.5"], [1234, 12345, 123456.5]),
        (["\uff11\uff12", "3"], [12, 3]),
        (["Inf", "-Inf", "1"], [np.inf, -np.inf, 1]),
        *((["1,5", marker, "2"], [1.5, nan, 2]) for marker in ("n/a", "N.A.", "na", "null", "..", ".a", "<NA>")),
        (["TRUE", "false", "NA"], [1, 0, nan]),
    ],
)
def test_numbers_as_people_write_them(column, cells, expected):
    found = column(*cells, delimiter=";")
    assert found.dtype.kind in "if"
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "cells",
    [
        ["01.11", "47.11"],
        ["01.2011", "10.2010"],
        ["(1)", "(2)"],
        ["90071992547409931", "90071992547409932"],
        ["T", "F"],
        ["yes", "n/a", "-"],
        ["1", "2", "None of these"],
        ["1.13.10", "1.14.10"],
        ["18-24", "65+"],
    ],
)
def test_labels_stay_labels(column, cells):
    assert column(*cells).tolist() == cells


def test_long_identifiers_with_a_gap_stay_distinct(column):
    assert column("9007199254740993", "", "9007199254740992").nunique() == 2
    assert column("9007199254740993.0", "", "9007199254740992.0").nunique() == 2
    with pytest.warns(jm.JaxmatchWarning, match="as a spreadsheet shortens"):
        column("1.23457E+12", "1.23457E+12", "2.1E+12")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["12%", "0.3"], "mixes numbers with %, no sign"),
        (["$1", "€2"], r"mixes numbers with \$, €"),
        (["1,5", "2,5", "about 3"], "'about 3' in line 4.*na_values="),
        (["1,5", "2.5"], "both decimal points and decimal commas"),
        (["1.5 kg", "2 kg"], "the unit 'kg'"),
        (["1/13/55", "1/14/90"], "'1/13/55', whose century"),
    ],
)
def test_what_is_unclear_stays_text_with_a_warning(column, cells, message):
    with pytest.warns(jm.JaxmatchWarning, match=f"olumn 'x'.*{message}"):
        assert column(*cells, delimiter=";").tolist() == cells
    assert column(*cells, delimiter=";", text="x").tolist() == cells


@pytest.mark.parametrize("marker", ["-", "?", "#DIV/0!", "None"])
def test_a_marker_that_may_mean_zero_is_reported(column, marker):
    with pytest.warns(jm.JaxmatchWarning, match="in line 3, read as missing.*na_values="):
        np.testing.assert_array_equal(column("1", marker), [1, nan])
    np.testing.assert_array_equal(column("1", marker, na_values=marker), [1, nan])


def test_truth_and_dates(column):
    assert column("TRUE", "False").tolist() == [True, False] and column("true", "false").dtype == bool
    for cell in ("2011-04-13", "13/04/2011", "4/13/11", "13 Apr 2011", "13.04.11", "2011-04-13T00:00:00Z"):
        assert column(cell, "n/a").dropna().tolist() == [cell]
        with pytest.warns(jm.JaxmatchWarning, match="trend"):
            assert jm.design("0 + x", column(cell).to_frame()).matrix.item() == 15_077
    assert column("13/04/2011", "n/a", dates="day_first").tolist() == [pd.Timestamp("2011-04-13"), pd.NaT]
    assert column("4/13/2011 1:05 PM", dates="month_first").item() == pd.Timestamp("2011-04-13 13:05")
    with pytest.raises(jm.InputError, match="not a date.*line 3"):
        jm.design("x", column("2011-02-28", "2011-02-30").to_frame())


def test_no_other_column_settles_a_decimal_mark(read):
    with pytest.raises(jm.InputError, match="'time' has '1.713' in line 2.*decimal="):
        read("time;month\n1.713;01.2011\n380;02.2011\n")
    for delimiter in ";\t|":
        with pytest.warns(jm.JaxmatchWarning, match="'time' has '1.713'.*decimal="):
            read("time;industry\n1.713;47.11\n380;10.2\n".replace(";", delimiter))
    with pytest.warns(jm.JaxmatchWarning, match="'time' has '1,713'.*decimal="):
        read('time,industry\n"1,713",47.11\n380,10.2\n')
    with pytest.warns(jm.JaxmatchWarning, match="'time' has '1.713'.*decimal="):
        read("time;answers\n1.713;1,2\n380;3\n")
    found = read("time;industry\n1.713;47.11\n380;10.2\n", decimal=",")
    assert found.to_dict("list") == {"time": [1713, 380], "industry": ["47.11", "10.2"]}


@pytest.mark.parametrize(
    ("delimiter", "value", "outcomes"),
    [
        (",", "1.713", [1.713, 1.713, None]),
        ("\t", "1.713", ["1.713", 1.713, None]),
        ("\t", "1,713", [None, 1713, "1.713"]),
        (";", "1.713", [None, "1.713", 1713]),
        (";", "1,713", [None, None, 1.713]),
    ],
)
def test_an_open_mark_beside_no_decimals_points_and_commas(read, delimiter, value, outcomes):
    """None stands for a refusal, and text for a number that is read with a warning."""
    for other, outcome in zip(("7", "0.25", "0,25"), outcomes, strict=True):
        content = f'a{delimiter}b\n"{value}"{delimiter}"{other}"\n'
        if outcome is None:
            with pytest.raises(jm.InputError, match="decimal="):
                read(content)
        else:
            with pytest.warns(jm.JaxmatchWarning, match="decimal=") if isinstance(outcome, str) else nullcontext():
                assert read(content)["a"].item() == float(outcome)


def test_columns_that_each_prove_another_mark(read):
    with pytest.warns(jm.JaxmatchWarning, match="'industry' has decimal points and 'share' decimal commas.*text="):
        assert read("industry;share\n47.11;0,25\n").to_dict("list") == {"industry": [47.11], "share": [0.25]}
    with pytest.raises(jm.InputError, match="decimal="):
        read("industry;share;time\n47.11;0,25;1.713\n")


def test_namibia(read):
    for content in ("country,y\nNA,1\nZA,NA\n", 'country,y\n"NA",1\n"South Africa",NA\n'):
        with pytest.warns(jm.JaxmatchWarning, match="'country' has 'NA' in line 2.*text='country'"):
            assert read(content)["country"].isna().tolist() == [True, False]
        assert read(content, na_values="NA")["country"].isna().tolist() == [True, False]
        for option in ({"text": "country"}, {"na_values": []}, {"na_values": {"Country": []}}):
            found = read(content, **option)
            assert found["country"].iloc[0] == "NA" and found["y"].isna().tolist() == [False, True]
    with pytest.warns(jm.JaxmatchWarning, match="'NA' in line 3, which is kept as a label"):
        read("zip,y\n10001,1\nNA,2\n", text="zip")


def test_declared_missing_values(read):
    content = "age,income,job\n99,99.0,Refused\n30,-9,NA\n40,2.5,cook\n"
    assert read(content, na_values=[99, -9, "Refused"]).isna().sum().tolist() == [1, 2, 2]
    assert read(content, na_values={"age": 99}).isna().sum().tolist() == [1, 0, 1]
    with pytest.raises(jm.InputError, match="Did you mean 'age'"):
        read(content, na_values={"aeg": 99})
    with pytest.raises(jm.InputError, match="na_values holds"):
        read(content, na_values=[[99]])


def test_formatted_numbers_are_one_regressor(tmp_path):
    x = np.arange(40) % 7
    y = 1 + 2 * x + np.cos(np.arange(40))
    table = pd.DataFrame({"y": y, "money": [f"${i}.00" for i in x], "percent": [f"{100 * i}%" for i in x]})
    table.to_csv(tmp_path / "t.csv", index=False)
    for name in ("money", "percent"):
        found = jm.iv(f"y ~ {name}", tmp_path / "t.csv").tidy()["estimate"]
        np.testing.assert_allclose(found, np.polyfit(x, y, 1)[::-1])
