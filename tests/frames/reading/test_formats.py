"""Stata, SPSS, Parquet, archives, and other libraries' frames."""

import bz2
import gzip
import lzma
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import jaxmatch as jm
from jaxmatch import limits
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.files import as_table

LONG = [2**53 + 1, 2**53, None]


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    """Writes one labelled variable `x`, and reads it back."""

    def write_and_read(values, labels, **options):
        write, path = getattr(pyreadstat, f"write_{request.param}"), tmp_path / f"t.{request.param}"
        write(pd.DataFrame({"x": values}), str(path), variable_value_labels={"x": labels})
        return jm.read_table(path, **options)

    return write_and_read


def test_a_word_for_every_value_gives_categories_that_keep_their_codes(labelled):
    table = labelled([1, 0, 1], {0: "no", 1: " yes", 9: "Refused"})
    assert table["x"].tolist() == ["yes", "no", "yes"] and table["x"].cat.categories.tolist() == ["no", "yes"]
    assert numbers(table, "x").tolist() == [1, 0, 1]
    assert labelled([1, 0], {0: "no", 1: "yes"}, value_labels=False)["x"].tolist() == [1, 0]
    assert labelled([0, 1, 2], {0: "no", 1: "yes", 2: "yes"})["x"].tolist() == ["no", "yes (1)", "yes (2)"]


@pytest.mark.parametrize(
    "labels",
    [
        {99: "Refused"},
        {0: "Less than 1 year", 1: "1", 2: "2", 3: "3", 90: "90 or more"},
        {0: "0", 1: "1", 2: "2", 3: "3", 90: "90"},
        {0: "Not at all", 90: "Entirely"},
    ],
)
def test_other_labelled_variables_stay_numbers(labelled, labels):
    assert labelled([0, 1, 2, 3, 90], labels)["x"].tolist() == [0, 1, 2, 3, 90]


def test_doubtful_labels_are_reported(labelled):
    with pytest.warns(jm.JaxmatchWarning, match=r"'x' has 99 \(Refused\).*na_values=\{'x': 99\}"):
        assert labelled([20, 30, 99], {99: "Refused"})["x"].tolist() == [20, 30, 99]
    with pytest.warns(jm.JaxmatchWarning, match=r"'x' has 9 \(Don't know\)"):
        labelled([0, 1, 9], {0: "no", 1: "yes", 9: "Don't know"})
    for declared in (99, {"x": "Refused"}):
        np.testing.assert_array_equal(labelled([20, 99], {99: "Refused"}, na_values=declared)["x"], [20, np.nan])
    with pytest.warns(jm.JaxmatchWarning, match=r"some values of 'x' have no label.*C\(column\)"):
        labelled([1, 2, 3, 4], {1: "north", 2: "south", 3: "east"})
    with pytest.warns(jm.JaxmatchWarning, match="other numbers than their codes"):
        labelled([1, 2], {1: "1990", 2: "2000"})


def test_the_formats_own_missing_values(tmp_path):
    stata, spss = str(tmp_path / "t.dta"), str(tmp_path / "t.sav")
    labels = {"x": {0: "no", 1: "yes", "a": "Refused"}}
    table = pd.DataFrame({"x": [0, "a", 1]})
    pyreadstat.write_dta(table, stata, missing_user_values={"x": ["a"]}, variable_value_labels=labels)
    labels = {"x": {0: "no", 1: "yes", 9: "Refused"}}
    pyreadstat.write_sav(pd.DataFrame({"x": [0, 9, 1]}), spss, missing_ranges={"x": [9]}, variable_value_labels=labels)
    for path in (stata, spss):
        found = jm.read_table(path)["x"]
        assert found.isna().tolist() == [False, True, False] and found.cat.categories.tolist() == ["no", "yes"]


def test_statas_dates_are_pandas_dates_but_a_year_is_a_number(tmp_path):
    styles = ["tc", "td", "tw", "tm", "tq", "th", "ty"]
    table = pd.DataFrame(dict.fromkeys(styles, pd.to_datetime(["2011-08-17 10:30", "1955-02-03 00:00", None])))
    table.to_stata(tmp_path / "t.dta", convert_dates={style: style for style in styles}, write_index=False)
    found, expected = jm.read_table(tmp_path / "t.dta"), pd.read_stata(tmp_path / "t.dta")
    np.testing.assert_array_equal(found.pop("ty"), [2011, 1955, np.nan])
    pd.testing.assert_frame_equal(found.astype("M8[ms]"), expected.drop(columns="ty").astype("M8[ms]"))


@pytest.fixture
def arrow():
    return pa.table(
        {
            "money": [Decimal("1.10"), Decimal("2.25"), None],
            "id": LONG,
            "unsigned": pa.array([2**64 - 1, 2**64 - 2, None], pa.uint64()),
            "decimal_id": [Decimal(10**20 + 1), Decimal(10**20), None],
            "won": [True, False, None],
            "day": pa.array([0, 1, None], pa.date32()),
        }
    )


@pytest.mark.parametrize("source", ["parquet", "arrow", "polars", "lazy"])
def test_arrow_types(arrow, tmp_path, source):
    pq.write_table(arrow, tmp_path / "t.parquet")
    sources = {"parquet": tmp_path / "t.parquet", "arrow": arrow, "polars": polars.from_arrow(arrow)}
    found = as_table(sources.get(source, sources["polars"].lazy()))
    np.testing.assert_array_equal(found[["money", "won"]].to_numpy(), [[1.1, 1], [2.25, 0], [np.nan] * 2])
    assert found["id"].dropna().tolist() == LONG[:2] and found["day"].dtype.kind == "M"
    assert (found.nunique() == 2).all() and found.iloc[2].isna().all()


def test_decimal_objects_in_a_dataframe():
    table = pd.DataFrame({"x": [Decimal("1.10"), None], "id": [Decimal(x) for x in LONG[:2]], "label": ["1", "2"]})
    found = as_table(table)
    assert found["x"].dtype == float and found["id"].tolist() == LONG[:2] and found["label"].tolist() == ["1", "2"]
    assert isinstance(table["x"][0], Decimal)


def test_partition_keys(tmp_path):
    table = pd.DataFrame({"y": [1.0, 2], "year": [2011, 2012], "rate": [0.5, 1.5], "state": ["01", "12"]})
    table.to_parquet(tmp_path / "spells", partition_cols=["year", "rate", "state"])
    found = jm.read_table(tmp_path / "spells")
    assert found.to_dict("list") == table.to_dict("list") and found["year"].dtype == np.int64


def pack(path, suffix):
    packed = path.with_name(path.name + suffix)
    if suffix == ".zip":
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(path, f"data/{path.name}")
            archive.writestr("README.txt", "Simulated.")
            archive.writestr(f"__MACOSX/._{path.name}", "")
    else:
        packed.write_bytes({".gz": gzip, ".bz2": bz2, ".xz": lzma}[suffix].compress(path.read_bytes()))
    return packed


@pytest.mark.parametrize("suffix", [".gz", ".zip", ".bz2", ".xz"])
def test_archives(tmp_path, suffix, monkeypatch):
    table = pd.DataFrame({"x": np.arange(500) / 4})
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_excel(tmp_path / "t.xlsx", index=False)
    table.to_parquet(tmp_path / "t.parquet")
    table.to_stata(tmp_path / "t.dta", write_index=False)
    for path in list(tmp_path.iterdir()):
        assert jm.read_table(pack(path, suffix))["x"].tolist() == table["x"].tolist()
    (broken := tmp_path / f"broken.csv{suffix}").write_bytes((tmp_path / f"t.csv{suffix}").read_bytes()[:200])
    with pytest.raises(jm.InputError, match="broken.csv.* cannot be read"):
        jm.read_table(broken)
    monkeypatch.setattr(limits, "MOST_UNPACKED_BYTES", 1000)
    for name in (f"t.csv{suffix}", "t.xlsx"):
        with pytest.raises(jm.InputError, match="unpacks to at least .* limit"):
            jm.read_table(tmp_path / name)


def test_the_limit_holds_when_the_declared_size_is_smaller(tmp_path, monkeypatch):
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"x\n" + b"1\n" * 1000) + gzip.compress(b"1\n"))
    monkeypatch.setattr(limits, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(jm.InputError, match="unpacks to at least"):
        jm.read_table(tmp_path / "t.csv.gz")


def test_a_zip_file_of_two_tables_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
        archive.writestr("b.csv", "x\n2\n")
    with pytest.raises(jm.InputError, match="holds a.csv, b.csv, where one table is needed"):
        jm.read_table(tmp_path / "t.zip")


def test_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "t.csv").write_text("x\n1\n")
    assert jm.read_table("~/t.csv")["x"].tolist() == [1]


@pytest.mark.parametrize("first", [pa.array([1, 2]), pa.array([1, 2], pa.float32()), pa.array([None, None])])
def test_a_folders_first_file_does_not_decide_its_columns(tmp_path, first):
    for year, columns in ((2011, {"x": first}), (2012, {"x": [1.123456789, 16777217.0], "z": [3, 4]})):
        (tmp_path / f"year={year}").mkdir()
        pq.write_table(pa.table(columns), tmp_path / f"year={year}" / "part.parquet")
    found = jm.read_table(tmp_path)
    assert found[2:].to_dict("list") == {"x": [1.123456789, 16777217], "z": [3, 4], "year": [2012, 2012]}
    assert found["z"][:2].isna().all()


def test_a_folder_with_numbers_in_one_file_and_text_in_another_is_refused(tmp_path):
    pq.write_table(pa.table({"x": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"x": ["01"]}), tmp_path / "b.parquet")
    with pytest.raises(jm.InputError, match=r"different types.*x"):
        jm.read_table(tmp_path)


def test_arrow_batches_and_sparse_columns():
    table = pa.table({"x": [0, 0, 3]})
    for given in (table.to_batches()[0], table.to_reader(), table.to_pandas().astype("Sparse[int]")):
        assert jm.design("0 + I(x**2)", given).matrix.tolist() == [[0], [0], [9]]
