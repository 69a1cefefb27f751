"""The reading options of every command, and the text that commands write."""

import csv
import io

import pandas as pd
import pytest

from jaxmatch.cli.main import main
from jaxmatch.cli.run import as_csv


def test_text_in_csv_stays_text():
    labels = ["-1+2", "+1+1", "=1", "@a", "\tb", "\rc", " =1"]
    index = pd.MultiIndex.from_arrays([labels, range(-7, 0)], names=["=name", "n"])
    table = pd.DataFrame({"+a": labels, "b": pd.Categorical(labels), "c": -1.5, "d": "-2.5", "e": "a\r=1"}, index)
    header, *rows = csv.reader(io.StringIO(as_csv(table), newline=""))
    assert header == ["'=name", "n", "'+a", "b", "c", "d", "e"]
    assert rows == [[f"'{x}", str(n), f"'{x}", f"'{x}", "-1.5", "-2.5", "a\r=1"] for x, n in index]
    assert table["+a"].tolist() == labels


def test_reading_options_and_the_home_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "places.csv").write_text("a,b\ninstitution,capacity\nNA,1\nZA,1\n")
    (tmp_path / "lists.csv").write_text("a,b,c,d\nfamily,institution,rank,priority\n-a,NA,1,1\nb,ZA,99,1\n")
    options = ["--header", "2", "--na-values", "institution=", "--na-values", "rank=99", "--no-value-labels"]
    with pytest.raises(SystemExit, match="0"):
        main(["match", "~/lists.csv", "~/places.csv", "--out=~/results", *options, "--na-values", "rnak=9"])
    assert (tmp_path / "results" / "assignment.csv").read_text() == "family,institution,choice\n'-a,NA,1\nb,,0\n"
    assert "No file has the column 'rnak'" in capsys.readouterr().err


def test_institutions_that_stata_stores_as_floats_are_printed_whole(tmp_path, capsys):
    lists = pd.DataFrame({"family": [1.0, 2.0], "institution": [7.0, 8.0], "rank": 1.0, "priority": 1.0})
    lists.to_stata(tmp_path / "lists.dta", write_index=False)
    lists[["institution"]].assign(capacity=1.0).to_stata(tmp_path / "places.dta", write_index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["match", str(tmp_path / "lists.dta"), str(tmp_path / "places.dta")])
    assert capsys.readouterr().out.endswith("family,institution,choice\n1,7,1\n2,8,1\n")
