"""Long and wide tables in the forms that people have, and bad ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.cli.main import main
from jaxmatch.frames.value_labels import labelled_categorical
from jaxmatch.models import choice, ranking

FORMULA, TABLE = choice.SIMULATED_FORMULA, choice.simulate(0, "nested", people=40)[0]
PARAMS = {"beta": np.array([-1, -0.5, 0.7])}
FIRST_CHOSEN = int(TABLE["chosen"].argmax())
FIRST_OTHER = (FIRST_CHOSEN + 1) % 4


def changed(column, row, value, table=TABLE):
    return table.assign(**{column: table[column].mask(table.index == row, value)})


def rows(table, **options):
    model = choice.Logit(table, FORMULA, **options)
    return model.loglik(PARAMS, model.data)


def wide(pattern="{attribute}_{option}"):
    table = TABLE.pivot(index=["situation", "person"], columns="option", values=FORMULA.split(" + "))
    table.columns = [pattern.format(attribute=attribute, option=option) for attribute, option in table.columns]
    return table.reset_index().assign(mode=TABLE.query("chosen == 1")["option"].to_numpy())


@pytest.mark.parametrize(
    "chosen",
    [
        TABLE["chosen"] == 1,
        TABLE["chosen"].map({1: "Yes", 0: "no"}),
        TABLE["chosen"].map({1: "TRUE", 0: "FALSE"}).astype("category"),
        TABLE["chosen"].astype("Int8"),
        labelled_categorical(2 - TABLE["chosen"], {1: "yes", 2: "no"}),
    ],
)
def test_ways_to_mark_the_choice(chosen):
    assert_allclose(rows(TABLE.assign(chosen=chosen)), rows(TABLE))


def test_situations_may_be_numbered_within_people():
    table = TABLE.assign(situation=(TABLE["situation"] - 1) % 5).iloc[::-1]
    assert_allclose(rows(table, person="person"), rows(TABLE))
    with pytest.raises(jm.InputError, match=r"an option twice.*person="):
        rows(table)


def test_unavailable_rows_are_as_if_absent():
    is_open = (TABLE["chosen"] == 1) | (TABLE.index % 3 > 0)
    table = TABLE.assign(open=is_open, price=TABLE["price"].where(is_open))
    assert_allclose(rows(table, available="open"), rows(TABLE[is_open]))
    found = choice.Logit(table, FORMULA, available="open").probabilities(PARAMS)
    assert np.array_equal(found > 0, is_open)


def test_a_missing_value_drops_its_whole_situation():
    table = changed("time", 5, np.nan).set_index(["situation", "option"], drop=False)
    model = choice.Logit(table, FORMULA, missing="drop")
    with pytest.raises(jm.InputError, match="'income' has no value in row 9"):
        choice.Logit(changed("income", 9, np.nan), FORMULA).fit(weights="income")
    assert_allclose(model.loglik(PARAMS, model.data), np.delete(rows(TABLE), 1))
    assert "Dropped 1 situations" in model.fit().summary() and len(model.table) == len(TABLE) - 4


def test_the_logit_is_a_list_of_one_choice():
    listed = ranking.RankedChoice(TABLE.assign(rank=TABLE["chosen"].replace(0, np.nan)), FORMULA, chooser="situation")
    pd.testing.assert_frame_equal(listed.fit().tidy(), choice.Logit(TABLE, FORMULA).fit().tidy(), atol=1e-7)
    with pytest.raises(jm.InputError, match=r"use choice\.Logit"):
        ranking.RankedChoice(TABLE, FORMULA, chooser="situation", rank="chosen")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed("chosen", FIRST_CHOSEN, 0), {}, "no chosen option in rows 0, 1, 2, 3"),
        (changed("chosen", FIRST_OTHER, 1), {}, "several chosen options in rows"),
        (changed("chosen", 7, 2), {}, "'chosen' is neither true nor false in row 7"),
        (
            changed("open", FIRST_CHOSEN, 0, TABLE.assign(open=1)),
            {"available": "open"},
            "chosen option is not available",
        ),
        (changed("price", 9, np.nan), {}, "'price' has no value in row 9"),
        (wide(), {}, "use choice.from_wide"),
        (TABLE, {"nests": {"a": ["bus", "car"], "b": ["car", "bike"]}}, "'car' is in two nests, 'a' and 'b'"),
        (TABLE, {"nests": {"a": ["bus", "trian"]}}, "Did you mean 'train'"),
        (TABLE, {"nests": {"a": ["bus", "train", "car", "bike"]}}, "only rescales utility"),
        (TABLE, {"nests": {"a": "bus"}}, "dict of lists"),
        (TABLE, {"formula": "price + income"}, "income is the same for all of a situation's options"),
        (TABLE, {"formula": "price + I(2 * price + income)"}, "is a combination of price"),
        (TABLE, {"random": {"tiem": "normal"}}, "Did you mean 'time'"),
        (TABLE, {"random": {"time": "gamma"}}, "distribution of time"),
        (TABLE, {"random": {"time": "uniform"}, "correlated": True}, "Only normal and lognormal"),
        (TABLE, {"random": {"time": "normal"}, "classes": 2}, "not both"),
        (TABLE, {"person": "person", "classes": 2, "membership": "time"}, "'time' varies within a person"),
        (TABLE, {"draws": 10**9}, "the limit is"),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(jm.InputError, match=message):
        choice.Logit(table, **{"formula": FORMULA} | options)


def test_money_has_no_mean_under_a_normal_price():
    model = choice.Logit(TABLE, FORMULA, random={"price": "normal"}, draws=4)
    with pytest.raises(jm.InputError, match="no mean"):
        model.willingness_to_pay(PARAMS | {"sd": np.ones(1)}, "price")


@pytest.mark.parametrize("pattern", ["{attribute}.{option}", "{attribute}{option}", "{option}_{attribute}"])
def test_wide_tables(pattern):
    long = choice.from_wide(wide(pattern), "mode")
    pd.testing.assert_frame_equal(long, TABLE[long.columns], check_dtype=False)
    assert set(TABLE) - set(long) == {"income"}


def test_numbered_options_beyond_nine_and_marks_in_place_of_a_label():
    table = pd.DataFrame({f"{x}{j}": [j, -j] for x in ("cost", "x1") for j in range(1, 13)} | {"age1": [30, 40]})
    long = choice.from_wide(table.assign(choice=[11.0, 1.0]), "choice", range(1, 13))
    assert list(long) == ["situation", "option", "chosen", "age1", "cost", "x1"]
    assert long.query("chosen == 1")[["option", "cost", "x1"]].to_numpy().tolist() == [[11, 11, 11], [1, -1, -1]]
    marked = choice.from_wide(table.assign(**{f"took{j}": [j == 11, j == 1] for j in range(1, 13)}), "took")
    pd.testing.assert_frame_equal(marked[long.columns], long, check_dtype=False)


def test_an_option_that_nobody_chose_is_kept():
    with pytest.warns(jm.JaxmatchWarning, match="Nobody chose bus"):
        long = choice.from_wide(wide().query("mode != 'bus'"), "mode")
    assert long["option"].nunique() == 4
    with pytest.raises(jm.InputError, match="'mode' is none of bus, car"):
        choice.from_wide(wide(), "mode", ["bus", "car"])


def test_names_that_are_hard_to_read():
    with pytest.warns(jm.JaxmatchWarning, match="Nobody chose bus"):
        assert len(choice.from_wide(wide("{attribute}{option}").query("mode != 'bus'"), "mode")["option"].unique()) == 4
    padded = pd.DataFrame({f"price{j:02}": [j] for j in range(1, 13)} | {"chosen": 3})
    assert choice.from_wide(padded, options=range(1, 13))["price"].tolist() == list(range(1, 13))
    square = pd.DataFrame({"chosen": [1, 2], "1_x1": 11, "2_x1": 21, "1_x2": 12, "2_x2": 22})
    with pytest.raises(jm.InputError, match="varying="):
        choice.from_wide(square)
    assert choice.from_wide(square, varying=["x1", "x2"])["x1"].tolist() == [11, 21] * 2
    coded = pd.DataFrame({"chosen": labelled_categorical([2, 2], {1: "bus", 2: "car"}), "cost1": 1, "cost2": 2})
    assert choice.from_wide(coded, options=["car", "bus"])["cost"].tolist() == [2, 1] * 2


def test_a_mistyped_choice_is_no_new_option():
    with pytest.raises(jm.InputError, match="'BUS', 'bus' share their columns"):
        choice.from_wide(changed("mode", 0, "BUS", wide()), "mode")
    with pytest.warns(jm.JaxmatchWarning, match="No column is named after the option 'buss'"):
        choice.from_wide(changed("mode", 0, "buss", wide()), "mode")


def test_the_command_reads_long_and_wide_files(tmp_path, capsys):
    def run(table, *words):
        table.to_csv(tmp_path / "trips.csv", index=False)
        with pytest.raises(SystemExit) as ending:
            main(["choice", str(tmp_path / "trips.csv"), "--formula", FORMULA, "--nest", "public=bus,train", *words])
        return ending.value.code, *capsys.readouterr()

    status, out, err = run(TABLE)
    assert (status, err) == (0, "") and "Predicted shares" in out
    assert out.startswith(choice.Logit(TABLE, FORMULA, nests={"public": ["bus", "train"]}).fit().summary())
    assert run(wide(), "--wide", "--column", "chosen=mode")[1] == out
    assert "no value in line 5" in run(changed("time_car", 3, np.nan, wide()), "--wide", "--column", "chosen=mode")[2]
    assert "A probit has no nests" in run(TABLE, "--probit", "ghk")[2]
