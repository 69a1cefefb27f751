import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm

CLEAN = "code,name,count,share\n01,Zoë,1200,0.25\n12,b c,30,\n"
EXPECTED = {"code": ["01", "12"], "name": ["Zoë", "b c"], "count": [1200, 30]}


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jm.read_table(tmp_path / "t.csv", **options)


def check(table):
    assert table[list(EXPECTED)].to_dict("list") == EXPECTED
    np.testing.assert_array_equal(table["share"], [0.25, np.nan])
    assert table.shape == (2, 4)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("30,", "30,NA"),
        CLEAN.replace("30,", "30,."),
        "A title\n\n" + CLEAN + ",,,\n",
        "".join(f",{line},\n" for line in CLEAN.splitlines()),
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    check(read(tmp_path, content))


@pytest.mark.parametrize(("suffix", "write"), [("xlsx", "to_excel"), ("parquet", "to_parquet"), ("dta", "to_stata")])
def test_other_formats(tmp_path, suffix, write):
    table = pd.DataFrame(EXPECTED | {"share": [0.25, np.nan]})
    getattr(table, write)(tmp_path / f"t.{suffix}", **{"write_index" if suffix == "dta" else "index": False})
    check(jm.read_table(tmp_path / f"t.{suffix}"))


def test_floats_survive_exactly(tmp_path):
    values = np.random.default_rng(0).normal(size=(50, 2)) * 10.0 ** np.arange(-25, 25)[:, None]
    np.testing.assert_array_equal(read(tmp_path, pd.DataFrame(values, columns=["a", "b"]).to_csv(index=False)), values)


def test_the_index_is_the_line(tmp_path):
    assert read(tmp_path, "title\n\n" + CLEAN).index.tolist() == [4, 5]


def test_doubt_is_settled_by_an_option(tmp_path):
    with pytest.raises(jm.InputError, match=r"'1,234' in line 2.*decimal="):
        read(tmp_path, 'a,b\nx,"1,234"\n')
    assert read(tmp_path, 'a,b\nx,"1,234"\n', decimal=".")["b"].item() == 1234
    assert read(tmp_path, 'a,b\nx,"1,234"\n', decimal=",")["b"].item() == 1.234
    with pytest.warns(jm.JaxmatchWarning, match="read as cp1252.*Zoë.* line 2 .* encoding="):
        check(read(tmp_path, CLEAN.encode("cp1252")))
    with pytest.raises(jm.InputError, match="Line 4 .* encoding="):
        read(tmp_path, CLEAN.encode() + "3,é,4,5".encode("cp1252"))
    check(read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        ("a,b\n", "no rows of data"),
        ("a,a\n1,2\n", "two columns named 'a'"),
        ("a,b,c\n1,2,3\n1,2\n", "Line 3 .* has 2 fields"),
        ("a,b,c\n1,2,3\n1,2,3,4\n", "Line 3 .* has 4 fields"),
        ("a,b\n1,2\na,b\n", "Line 3 .* repeats the header"),
        ('a,b\n"1,2",12.345\n', "thousands or decimals"),
        ("a;b\n1.5;2,5\n", "decimal points and 'b' decimal commas"),
    ],
)
def test_bad_files(tmp_path, content, message):
    with pytest.raises(jm.InputError, match=message):
        read(tmp_path, content)


def test_unreadable_files(tmp_path):
    with pytest.raises(jm.InputError, match="cannot be opened"):
        jm.read_table(tmp_path / "absent.csv")
    for suffix in ("xlsx", "parquet", "dta"):
        (tmp_path / f"t.{suffix}").write_text("not that")
        with pytest.raises(jm.InputError, match="cannot be read"):
            jm.read_table(tmp_path / f"t.{suffix}")


def test_doubts_that_are_warned_of(tmp_path):
    with pytest.warns(jm.JaxmatchWarning, match="line 2 to 4.*stray quote"):
        read(tmp_path, 'id,x,note\n1,2,"5 inch\n2,3,b\n3,4,c')
    with pytest.warns(jm.JaxmatchWarning, match="'1.234', read as a decimal.*decimal="):
        read(tmp_path, "a\tb\nx\t1.234\ny\t987\n")
    assert read(tmp_path, "Preis, EUR;Menge\n1,5;2\n3,5;4\n").to_dict("list") == {
        "Preis, EUR": [1.5, 3.5],
        "Menge": [2, 4],
    }


def test_typed_formats_keep_their_numbers_and_lose_their_padding(tmp_path):
    table = pd.DataFrame({"x": [1.5, 1.234, 2.0], "kind": pd.Categorical([" a", "a ", ""])})
    table.to_excel(tmp_path / "t.xlsx", index=False)
    table.to_parquet(tmp_path / "t.parquet")
    for found in (jm.read_table(tmp_path / "t.xlsx", decimal=","), jm.read_table(tmp_path / "t.parquet")):
        assert found["x"].tolist() == [1.5, 1.234, 2] and found["kind"].dropna().tolist() == ["a", "a"]


def test_identifiers_that_look_like_powers_of_ten_are_reported(tmp_path):
    (path := tmp_path / "firms.csv").write_text("firm,sales\n1E5,1E5\n10E4,2E3\n123,5\n")
    with pytest.warns(jm.JaxmatchWarning, match="'firm' has '10E4'"):
        assert jm.read_table(path)["sales"].tolist() == [1e5, 2e3, 5]
    assert jm.read_table(path, text="firm")["firm"].tolist() == ["1E5", "10E4", "123"]


def test_codes_that_would_merge_as_numbers_are_reported_and_can_stay_text(tmp_path):
    (path := tmp_path / "codes.csv").write_text("Tract,rent\n1.1,2.50\n1.10,3.25\n1.2,4.00\n")
    with pytest.warns(jm.JaxmatchWarning, match="both 1.1 and 1.10.*text='Tract'"):
        jm.read_table(path)
    assert jm.read_table(path, text="tract").to_dict("list") == {
        "Tract": ["1.1", "1.10", "1.2"],
        "rent": [2.5, 3.25, 4],
    }
    with pytest.raises(jm.InputError, match="Did you mean 'rent'"):
        jm.read_table(path, text=["tract", "rnet"])
