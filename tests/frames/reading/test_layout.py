"""Finding the table in a text file or a workbook."""

import datetime

import openpyxl
import pandas as pd
import pytest

import jaxmatch as jm

BODY = "town,y,age\nYork,1.5,20\nNew Mills,2.5,30\nBath,4.25,45\n"
TABLE = {"town": ["York", "New Mills", "Bath"], "y": [1.5, 2.5, 4.25], "age": [20, 30, 45]}


@pytest.mark.parametrize(
    "content",
    [
        "Spells, England\n" + BODY,
        "Spells, England, 2020\n" + BODY,
        "Spells, by town, England, 2020, simulated\n" + BODY,
        "Spells,England,\n" + BODY,
        "Exported,2020-01-31\nBy,someone\n\n" + BODY,
        "# a,comment,line\n" + BODY,
        "sep=,\n" + BODY,
        "Spells,England,2020\n" + BODY,
        BODY + "\nSource: a, b, c, d, e, f, g, h\n",
        'Spells, England, all towns\ntown y age\nYork 1.5 20\n"New Mills" 2.5 30\nBath 4.25 45\n',
        "place,outcomes,outcomes\n" + BODY,
        BODY + "\nSource: simulated\n",
        BODY + "Source: simulated, 2020, table 3, page 4\nAll rights reserved\n",
        BODY + ",,\nNotes: simulated,,\n",
        BODY + "\nThese data are simulated\n",
        BODY + "(3 rows)\n",
        "```csv\n" + BODY + "```\n",
        'town y age\nYork 1.5 20\n"New Mills" 2.5 30\nBath 4.25 45\n',
        'town y age\nYork 1,5 20\n"New Mills" 2,5 30\nBath 4,25 45\n\nSource: simulated\n',
        '  town        y    age\n  York        1.5   20 \n "New Mills"  2.5   30\n  Bath        4.25  45\n',
    ],
)
def test_titles_footers_and_spaces(read, content):
    assert read(content).to_dict("list") == TABLE


def test_one_column_of_phrases_is_not_split(read):
    assert read("home town\nNew Mills\nSt Ives\n").to_dict("list") == {"home town": ["New Mills", "St Ives"]}
    assert read("size\n1 234\n5 678\n").to_dict("list") == {"size": [1234, 5678]}
    assert read("x\n1,5\n2,5\n\nSource: a, b\n").to_dict("list") == {"x": [1.5, 2.5]}
    assert read("x\n1\n2\n\nSource: a, b\n").to_dict("list") == {"x": [1, 2]}


def test_a_missing_value_between_single_spaces(read):
    assert read("a b c\n1  3\n4 5 6\n").isna().sum().tolist() == [0, 1, 0]


def test_a_last_row_with_few_values_is_data(read):
    assert read(BODY + "St Ives,,\n")["town"].iloc[-1] == "St Ives"
    assert read(BODY + "#x,,\n")["town"].iloc[-1] == "#x"
    with pytest.raises(jm.InputError, match="Line 5 .* has 2 fields"):
        read(BODY + "St Ives,3\n")
    with pytest.warns(jm.JaxmatchWarning, match="line 5, where 'St Ives' seems to begin a footer"):
        assert read(BODY + "St Ives\n").to_dict("list") == TABLE


@pytest.mark.parametrize(
    "content",
    [
        '"y" "age"\n"1" 1.5 20\n"2" 2.5 30\n',
        "y\tage\n1\t1.5\t20\n2\t2.5\t30\n",
        '"","y","age"\n"1",1.5,20\n"2",2.5,30\n',
    ],
)
def test_row_names(read, content):
    assert read(content).to_dict("list") == {"column 1": [1, 2], "y": [1.5, 2.5], "age": [20, 30]}


def test_an_unquoted_decimal_comma_is_not_quietly_taken_for_row_names(read):
    with pytest.warns(jm.JaxmatchWarning, match="one field fewer"):
        read("id,x\n1,2,5\n2,3,5\n")


@pytest.mark.parametrize(
    "content",
    [
        '"Rent, old","Rent, new"\nnone,x\n1,a\n2,b\n',
        "children,x\nnone,\n1,1\n2,2\n3 or more,3\n",
        "children,x\n1,\n2,0.5\n3 or more,\n",
        "year,n,kind\n1990,3,all\n2000,1,a\n2010,2,b\n",
    ],
)
def test_data_that_resemble_a_title_a_footer_or_a_total(read, content):
    assert len(read(content)) == content.count("\n") - 1


def test_the_header_can_be_given(read):
    content = 'a,b,"c\n' + BODY
    assert read(content, header=2).to_dict("list") == TABLE and read(content, header=2).index[0] == 3
    with pytest.raises(jm.InputError, match="counted from 1"):
        read(content, header=0)
    with pytest.raises(jm.InputError, match="no rows of data below line 9"):
        read(content, header=9)


def test_a_row_of_units(read):
    content = BODY.replace("age\n", "age\n,pounds,years\n")
    with pytest.warns(jm.JaxmatchWarning, match="Line 2 .* row of units"):
        assert read(content).to_dict("list") == TABLE
    assert len(read(content, na_values=["pounds", "years"])) == 4
    for units in ("-,$,-", "----,-,---", "name,(pounds),"):
        with pytest.warns(jm.JaxmatchWarning, match="row of units"):
            assert read(BODY.replace("age\n", f"age\n{units}\n")).to_dict("list") == TABLE
    assert len(read(BODY.replace("age\n", "age\nHull,refused,\n"))) == 4


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (BODY + "Total,8.25,95\n", "line 5"),
        (BODY + "TOTAL:,8.25,\nSource: simulated\n", "line 5"),
        (BODY.replace("age\n", "age\nAll towns,8.25,95\n"), "line 2"),
        (BODY.replace("Bath", "North Total,4,50\nBath") + "Grand Total,8.25,95\n", "lines 4, 6"),
    ],
)
def test_totals_are_left_out(read, content, lines):
    with pytest.warns(jm.JaxmatchWarning, match=f"totals in {lines} were left out.*text='town'"):
        found = read(content)
    assert found.to_dict("list") == TABLE and found["age"].dtype.kind == "i"
    assert len(read(content, text="town")) > 3


def test_totals_in_doubt_are_kept(read):
    with pytest.warns(jm.JaxmatchWarning, match="totals in line 3, which were read as data"):
        assert len(read("firm,sales\nShell,5\nTotal,4\nEni,3\n")) == 3
    assert len(read("firm,sales\nShell,5\nEni,3\nTotal Energies,4\n")) == 3
    with pytest.warns(jm.JaxmatchWarning, match="line 8 holds the sums"):
        read("firm,sales\n" + "".join(f"f{i},{i}\n" for i in range(1, 7)) + ",21\n")
    with pytest.warns(jm.JaxmatchWarning, match="totals in line 5 were left out"):
        assert read("year,rate\n2001,3\n2002,4\n2003,5\nTotal,4\n")["year"].tolist() == [2001, 2002, 2003]


def test_a_workbook(tmp_path):
    book, day = openpyxl.Workbook(), datetime.datetime(2011, 4, 3)
    book.active.append(["old"])
    book.active.append([1])
    book.active.sheet_state = "hidden"
    sheet = book.create_sheet("data")
    sheet.append(["Simulated, for a test"])
    sheet.append(["group", "x", "mixed", "won", "day", "code"])
    sheet.append(["a", 1.234, 1.713, True, day, 1.234])
    sheet.append([None, 2, "2,5", False, day, 5])
    sheet.append(["b", "#DIV/0!", 3, True, day, "7b"])
    sheet.append(["Total", 3.234, 7.213])
    sheet.append(["Source: simulated"])
    for cells in ("A1:F1", "A3:A4", "A7:F7"):
        sheet.merge_cells(cells)
    book.active = 1
    book.save(tmp_path / "t.xlsx")
    expected = {"group": list("aab"), "x": [1.234, 2, None], "mixed": [1.713, 2.5, 3], "won": [True, False, True]}
    expected |= {"day": [str(day)] * 3, "code": ["1.234", "5", "7b"]}
    for options in ({}, {"header": 2, "decimal": ","}):
        with pytest.warns(jm.JaxmatchWarning, match="totals in line 6"):
            found = jm.read_table(tmp_path / "t.xlsx", **options)
        pd.testing.assert_frame_equal(found, pd.DataFrame(expected, pd.Index([3, 4, 5], name="line")))
    assert jm.read_table(tmp_path / "t.xlsx", sheet="Sheet").columns.tolist() == ["old"]


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["Simulated", "For a test"]}).to_excel(book, sheet_name="notes", index=False)
        pd.DataFrame(TABLE).to_excel(book, sheet_name="data", index=False)
    with pytest.warns(jm.JaxmatchWarning, match="'notes' .* so 'data' was read.*sheet="):
        assert jm.read_table(tmp_path / "t.xlsx").to_dict("list") == TABLE


def test_identifiers_that_excel_has_rounded_are_reported(tmp_path):
    ids = [123456789012345678, 123456789012345679]
    pd.DataFrame({"id": ids, "x": [1, 2]}).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.warns(jm.JaxmatchWarning, match="'id' has numbers of more than 15 digits"):
        jm.read_table(tmp_path / "t.xlsx")
    pd.DataFrame({"id": [*map(str, ids), None], "x": [1, 2, 3]}).to_excel(tmp_path / "t.xlsx", index=False)
    assert jm.read_table(tmp_path / "t.xlsx")["id"].dropna().tolist() == list(map(str, ids))


@pytest.mark.parametrize(
    "last",
    ["Total*,10,15", "Total¹,10,15", "Gesamtergebnis,10,15", "Mean,3.33,5", "Total,10,15\nAverage,3.3333333333,5"],
)
def test_other_rows_that_summarise_the_table_are_left_out(read, last):
    with pytest.warns(jm.JaxmatchWarning, match="were left out.*text='g'"):
        assert read(f"g,y,x\na,1,2\nb,3,4\nc,6,9\n{last}\n")["g"].tolist() == ["a", "b", "c"]


def test_average_as_a_rating_is_data(read):
    assert len(read("g,y,x\npoor,1,2\ngood,3,4\nbest,6,9\naverage,2,3\n")) == 4
    assert len(read("g,y,x\npoor,1,2\naverage,3,5\ngood,3,4\nbest,5,9\n")) == 4


@pytest.mark.parametrize(
    "last",
    [
        "Mean,3,20\nStd. Dev.,2.16,8.16\nMin,1,10\nMax,6,30",
        ",,\nMedian,2.5,20",
        "Total,12,80\nAverage,3,20\nN,4,4",
        "Minimum,1,10\nMaximum:,6,30",
    ],
)
def test_statistics_below_the_table_are_left_out(read, last):
    with pytest.warns(jm.JaxmatchWarning, match="were left out.*text='g'"):
        assert read(f"g,y,x\na,1,10\nb,2,20\nc,6,30\nd,3,20\n{last}\n")["y"].tolist() == [1, 2, 6, 3]


@pytest.mark.parametrize(
    "last",
    ["Max,6,30", "N,5,7", "SD,4,9\nMax,6,30", "median,4,12", "SD,2.16,8.16", "min,2,20\nmax,2,20\nmin,1,10\nmax,6,30"],
)
def test_names_that_resemble_statistics_are_data(read, last):
    content = f"g,y,x\na,1,10\nb,2,20\nc,6,30\nd,3,20\n{last}\n"
    assert len(read(content)) == content.count("\n") - 1


@pytest.mark.parametrize("position", [0, 6])
def test_a_total_under_any_name_warns(read, position):
    rows = [f"s{i},0.{i},{100 * i}" for i in range(1, 7)]
    rows.insert(position, "United States,0.43,2100")
    with pytest.warns(jm.JaxmatchWarning, match=f"'pop' has in line {position + 2} the sum"):
        assert read("\n".join(["state,rate,pop", *rows]))["pop"].sum() == 4200
    assert len(read("\n".join(["state,rate,pop", *rows]).replace("United States", "Total"), text="state")) == 7
    assert len(read("id,change,visits\n" + "a,30,1\nb,-30,1\n" * 2 + "c,30,1\nd,30,5\n")) == 6


def test_a_first_line_of_data_warns(read):
    content = "NY,2.5,3\nCA,3.5,4\nTX,1.5,9\n"
    with pytest.warns(jm.JaxmatchWarning, match="Line 1 .* column names, but holds numbers"):
        read(content)
    assert read(content, header=1).columns.tolist() == ["NY", "2.5", "3"]
    assert read("state,2019,2020\nCA,3.5,4\nTX,1.5,9\n").columns.tolist() == ["state", "2019", "2020"]


@pytest.fixture
def sheet(tmp_path):
    """Reads rows of cells as a workbook."""

    def read_rows(rows, merged=(), **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(tmp_path / "t.xlsx")
        return jm.read_table(tmp_path / "t.xlsx", **options)

    return read_rows


def test_a_header_merged_over_two_rows(sheet):
    rows = [["town", "rent", None, "age"], [None, 2019, 2020], ["a", 1.5, 2.5, 30], ["b", 3.5, 4.5, 40]]
    expected = {"town": ["a", "b"], "rent 2019": [1.5, 3.5], "rent 2020": [2.5, 4.5], "age": [30, 40]}
    assert sheet(rows, ["A1:A2", "B1:C1", "D1:D2"]).to_dict("list") == expected
    assert sheet(rows, ["A1:A2", "B1:C1", "D1:D2"], header=2).columns.tolist() == ["town", "2019", "2020", "age"]
    beside_a_note = sheet([["y", "x", "Simulated"], [1, 2], [3, 4], [5, 6], [7, 8]], ["C1:C3"])
    assert beside_a_note["y"].tolist() == [1, 3, 5, 7]


@pytest.mark.parametrize("aside", [["check this"], ["mean", 4]])
def test_cells_beside_the_table_are_left_out(sheet, aside):
    with pytest.warns(jm.JaxmatchWarning, match=f"right of the table .*'{aside[0]}' in row 2"):
        found = sheet([["y", "x"], [1, 2, None, *aside], [2, 4], [3, 6]])
    assert found.to_dict("list") == {"y": [1, 2, 3], "x": [2, 4, 6]}


def test_a_sparse_column_with_a_name_is_kept_beyond_a_blank_one(sheet):
    assert sheet([["y", "x", None, "z"], [1, 2, None, 7], *[[2, 4]] * 5])["z"].dropna().tolist() == [7]


def test_a_formula_without_a_result_warns(sheet):
    with pytest.warns(jm.JaxmatchWarning, match="cell B3 have no saved result"):
        assert sheet([["y", "x"], [1, 2], [2, "=A3*2"], [3, 6]])["x"].isna().tolist() == [False, True, False]


def test_a_carriage_return_in_a_cell_makes_no_new_label(sheet):
    assert sheet([["g", "x"], ["North_x000D_\n", 1], ["North", 2]])["g"].tolist() == ["North", "North"]
