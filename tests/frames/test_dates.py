import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.frames.dates import as_dates

DAYS = pd.Series(pd.to_datetime(["2011-04-03", "2011-12-25", "1999-01-02"]), name="day")


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%y",
        "%d-%b-%y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%m/%d/%Y 0:00",
    ],
)
def test_spellings_that_prove_their_order(style):
    assert as_dates(DAYS.dt.strftime(style)).tolist() == DAYS.tolist()


def test_an_ambiguous_date_is_never_guessed(tmp_path):
    (path := tmp_path / "t.csv").write_text("id,day\n1,01/01/2011\n2,03/04/2011\n")
    with pytest.warns(jm.JaxmatchWarning, match="'03/04/2011' in line 3.*dates="):
        table = jm.read_table(path)
    with pytest.raises(jm.InputError, match="dates="):
        as_dates(table["day"])
    assert jm.read_table(path, dates="day_first")["day"][3] == pd.Timestamp("2011-04-03")
    assert jm.read_table(path, dates="month_first")["day"][3] == pd.Timestamp("2011-03-04")


def test_dates_that_contradict(tmp_path):
    with pytest.raises(jm.InputError, match="some dates with the day first"):
        as_dates(pd.Series(["25/12/2011", "12/25/2011"]))
    (path := tmp_path / "t.csv").write_text("id,day\n1,25/12/2011\n")
    with pytest.raises(jm.InputError, match="the other way, in line 2"):
        jm.read_table(path, dates="month_first")


def test_short_years_and_time_zones():
    with pytest.raises(jm.InputError, match="year may be first"):
        as_dates(pd.Series(["15-04-03", "15-04-11"]))
    found = as_dates(pd.Series(["3-Apr-70", "2011-03-26T23:30+01:00", "2011-03-27T23:30+02:00"]))
    assert found.dt.strftime("%Y %d").tolist() == ["1970 03", "2011 26", "2011 27"]
