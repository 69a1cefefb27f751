"""From a row per family to a table of seats, in Python and by the command."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch import mechanisms
from jaxmatch.cli.main import main
from jaxmatch.models.ranking import from_wide

SCHOOLS = pd.DataFrame({"institution": ["Oak", "Elm", "Ash"], "capacity": [1, 1, 2], "held": [1, 0, 0]})
FAMILIES = pd.DataFrame(
    {
        "family": ["d", "c", "b", "a"],
        "choice1": ["Oak", "Oak", "Oak", "Elm"],
        "choice3": [None, None, "Ash", None],
        "choice2": ["Elm", "Ash", "Elm", " "],
        "number": [1, 2, 3, 4],
        "elder": [None, "Oak", None, None],
        "zone": ["Elm", "Ash", "Elm", "Ash"],
        "income": ["high", "high", "low", None],
    }
)


def district(**options):
    table = from_wide(FAMILIES, SCHOOLS, "family", "institution", marks="zone")
    return mechanisms.District(table.eval("may = family != 'd' or institution != 'Oak'"), SCHOOLS, **options)


def seats(found):
    return "".join(found["institution"].fillna("-").str[0])


def test_wide_lists_get_a_row_for_every_option():
    table = from_wide(FAMILIES, SCHOOLS, "family", "institution", marks=["zone", "elder"])
    assert table["rank"].fillna(0).tolist() == [1, 2, 0, 1, 0, 2, 1, 2, 3, 0, 1, 0]
    assert table.query("elder == 1")[["family", "institution", "capacity"]].values.tolist() == [["c", "Oak", 1]]
    pairs = table[["institution", "family"]].assign(distance=np.arange(12.0)).iloc[:-1].iloc[::-1]
    joined = from_wide(FAMILIES, SCHOOLS, "family", "institution", ["choice1", "choice2", "choice3"], pairs=pairs)
    assert_allclose(joined.sort_values("distance")["rank"], table["rank"][:-1])
    with pytest.raises(jm.InputError, match="no row for family a"):
        from_wide(FAMILIES, SCHOOLS, "family", "institution", pairs=pairs[1:])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"choice2": "Oak"}, "'choice2' repeats an earlier choice"),
        ({"choice1": "Yew"}, "'choice1' names 'Yew'"),
        ({"family": "a"}, "'family' repeats"),
        ({"capacity": 1}, "two columns called 'capacity'"),
        ({"Choice_1": "Oak"}, "one column for each place"),
        ({"choice5": None}, "with no gap"),
    ],
)
def test_bad_wide_lists(changes, message):
    with pytest.raises(jm.InputError, match=message):
        from_wide(FAMILIES.assign(**changes), SCHOOLS, "family", "institution")


@pytest.mark.parametrize(
    ("columns", "rules", "expected"),
    [
        ({}, {}, "OAE-"),
        ({}, {"mechanism": "immediate_acceptance"}, "OAAE"),
        ({"sibling": "elder"}, {}, "EOA-"),
        ({"sibling": "zone"}, {}, "OAE-"),
        ({"eligible": "may"}, {}, "EOA-"),
        ({"priority": ["zone", "number"]}, {}, "EAO-"),
        ({"priority": ["number", "zone"]}, {}, "-AOE"),
        ({"group": "income"}, {"reserves": {"low": "held"}}, "EAO-"),
        ({"group": "income"}, {"reserves": {"low": 0.9}}, "OAE-"),
    ],
)
def test_each_rule_on_a_market_solved_by_hand(columns, rules, expected):
    found = district(lottery="number", **columns).assign(**rules)
    assert seats(found) == expected and found.index.tolist() == list("dcba")


def test_a_code_may_be_a_number_in_one_column_and_text_in_another():
    lists = pd.DataFrame({"chooser": [1, 2], "choice1": ["30A", "10"], "choice2": [10.0, np.nan]})
    assert from_wide(lists, pd.DataFrame({"option": ["10", "30A"]}))["rank"].fillna(0).tolist() == [2, 1, 1, 0]


def test_a_flag_in_place_of_a_siblings_school_warns():
    table = pd.DataFrame({"family": [1, 2], "institution": 2, "rank": 1, "elder": [None, 1]})
    with pytest.warns(jm.JaxmatchWarning, match="must name the sibling's institution"):
        mechanisms.District(table, SCHOOLS.assign(institution=[1, 2, 3]), sibling="elder")


def test_lottery_numbers_may_differ_by_application():
    table = from_wide(FAMILIES, SCHOOLS, "family", "institution").dropna(subset="rank")
    table["number"] *= np.where(table["institution"] == "Elm", -1, 1)
    assert seats(mechanisms.District(table, SCHOOLS, lottery="number").assign()) == "OAAE"


def test_chances_and_their_summary():
    market = district(sibling="elder", group="income")
    chances = market.chances(lotteries=20_000)
    assert_allclose(chances, [[0, 1 / 3, 0], [1, 0, 0], [0, 1 / 3, 2 / 3], [0, 1 / 3, 0]], atol=0.012)
    table = market.compare({"drawn": chances, "Boston": market.assign("immediate_acceptance", seed=0)})
    assert_allclose(table.loc["all"].T, [[1 / 3, 1 / 6, 1 / 6, 1 / 3], [0.5, 0, 0.25, 0.25]], atol=0.01)
    assert table.loc["low", "Boston"].tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize(("per_institution", "expected"), [(False, 1 / 6), (True, 1 / 4)])
def test_one_lottery_for_all_schools_or_one_each(per_institution, expected):
    """Family a gets Elm if it loses to b at Oak and beats c at Elm. Under one lottery, that is one order of six."""
    lists = pd.DataFrame({"family": list("aabc"), "institution": ["Oak", "Elm", "Oak", "Elm"], "rank": [1, 2, 1, 1]})
    chances = mechanisms.District(lists, SCHOOLS).chances(lotteries=20_000, per_institution=per_institution)
    assert_allclose(chances.loc["a", "Elm"], expected, atol=0.012)


def test_bad_rules():
    with pytest.raises(jm.InputError, match="Pass seed="):
        district().assign()
    for reserves, message in [({"poor": 0.5}, "The groups are high, low"), ({"low": 30}, "a share of the seats")]:
        with pytest.raises(jm.InputError, match=message):
            district(group="income").assign(seed=0, reserves=reserves)
    with pytest.raises(jm.InputError, match="within the capacity"):
        district(group="income").assign(seed=0, reserves={"low": 1, "high": "held"})
    with pytest.raises(jm.InputError, match="whole table"):
        district().compare({"part": district().assign(seed=0).head(2)})


def test_the_command_reads_wide_lists_with_lottery_numbers_and_reserves(tmp_path, capsys):
    FAMILIES.assign(income=[0, 0, 1, 0]).to_csv(tmp_path / "lists.csv", index=False)
    SCHOOLS.to_csv(tmp_path / "schools.csv", index=False)
    flags = "--choices choice --lottery number --mechanism deferred_acceptance --group income --reserve 1=held"
    files = [str(tmp_path / name) for name in ("lists.csv", "schools.csv")]
    with pytest.raises(SystemExit, match="0"):
        main(["match", *files, *flags.split(), "--chances", "200", "--out", str(tmp_path / "out")])
    assert seats(pd.read_csv(tmp_path / "out/assignment.csv")) == "EAO-" and "By group" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out/chances.csv", index_col=0)["Oak"].tolist() == [0, 0, 1, 0]
