import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.models import marriage


@pytest.fixture(scope="module")
def table(population):
    return population(0.5, 0.5)


def changed(table, row, **values):
    table = table.astype(dict.fromkeys(values, object))
    table.loc[row, list(values)] = list(values.values())
    return table.infer_objects()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"couples": -1}, "'couples' is negative in row 7"),
        ({"men": -1}, "'men' is negative in row 7"),
        ({"couples": 1e6}, "For man 1 in market 0, couples exceed the supply of men: see rows 4, 5, 6, 7, 16"),
        ({"woman": 2}, "appears more than once, in rows 6, 7"),
        ({"women": 5000}, "For woman 3 in market 0, column 'women' differs between rows"),
        ({"couples": np.nan}, "'couples' has no value in row 7"),
        ({"market": np.nan}, "'market' has no value in row 7"),
        ({"gap": np.nan}, "'gap' has no value in row 7"),
        ({"couples": "many"}, "'couples' holds 'many', not a finite number, in row 7"),
        ({"couples": np.inf}, "not a finite number, in row 7"),
    ],
)
def test_bad_values_are_named_with_their_rows(table, values, message):
    with pytest.raises(jm.InputError, match=message):
        marriage.Marriage(changed(table, 7, **values), "gap")


def test_a_type_with_no_singles(table):
    rows = (table["market"] == 1) & (table["woman"] == 2)
    with pytest.raises(jm.InputError, match="For woman 2 in market 1, there are no single women: see rows 26, 30"):
        marriage.Marriage(table.assign(women=table["women"].mask(rows, table["couples"][rows].sum())))
    with pytest.raises(jm.InputError, match="no single women"):
        marriage.Marriage(table.assign(single_women=1.0 * ~rows))
    with pytest.raises(jm.InputError, match="singles plus couples exceed the supply of men"):
        marriage.Marriage(table.assign(single_men=table["men"]))


@pytest.mark.parametrize("method", ["ols", "iv", "ml"])
def test_too_few_markets(table, method):
    with pytest.raises(jm.InputError, match="One market is too few to identify the exponents"):
        marriage.Marriage(table[table["market"] == 0], "gap").fit(method)
    saturated = "relationship * (C(man) * C(market) + C(woman))"
    with pytest.raises(jm.InputError, match=r"Too few markets \(2\).*identify the exponents"):
        marriage.Marriage(table[table["market"] < 2], saturated).fit(method)


def test_effects_that_absorb_the_singles(table):
    with pytest.raises(jm.InputError, match="Too few markets.*does not vary beyond the absorbed effects"):
        marriage.Marriage(table).fit(absorb="man:woman:market")


def test_one_market_is_allowed_on_request(table):
    fit = marriage.Marriage(table[table["market"] == 0], "relationship + gap").fit(allow_single_market=True)
    assert_allclose(fit.params["alpha"], 0.5)


def test_dropped_rows_are_counted_and_still_reduce_the_singles(table):
    fit = marriage.Marriage(changed(table, 7, gap=np.nan), "relationship + gap", missing="drop").fit()
    assert fit.n_obs == len(table) - 1 and fit.diagnostics.dropped == {"zero cells": 0, "rows with missing values": 1}
    assert_allclose(fit.params["alpha"], 0.5)


@pytest.mark.parametrize(
    ("build", "fit", "message"),
    [
        ({"exponents": "choo-siow"}, {}, "Did you mean 'choo_siow'"),
        ({"couples": "marriages"}, {}, "no column 'marriages'.*couples="),
        ({"market": "year"}, {}, "no column 'year'"),
        ({"gains": "gap + I(2 * gap)"}, {"method": "ml"}, "combination of gap"),
        ({"exponents": "choo_siow", "exponents_by": "man"}, {}, "cannot vary"),
        ({}, {"method": "mle"}, "Did you mean 'ml'"),
        ({}, {"method": "moments"}, 'needs exponents="choo_siow"'),
        ({}, {"method": "ml", "absorb": "market"}, "absorb does not apply"),
        ({}, {"sample_size": 100}, "sample_size does not apply"),
        ({}, {"method": "ml", "sample_size": 0}, "positive number"),
        ({}, {"method": "ml", "sample_size": {0: 10}}, "lacks the markets 1, 2"),
        ({}, {"method": "ml", "cluster": "man"}, "changes within a market"),
        ({}, {"method": "ml", "start": {"gain": 0}}, "keys and shapes"),
        ({}, {"absorb": "state"}, "no column 'state'"),
        ({}, {"cov": "unadjusted"}, "need their covariance"),
    ],
)
def test_bad_options(table, build, fit, message):
    with pytest.raises(jm.InputError, match=message):
        marriage.Marriage(table, **build).fit(**fit)


def test_the_model_does_not_follow_later_changes_to_the_table(table):
    mine = table.copy()
    model = marriage.Marriage(mine, "gap")
    before = model.fit(absorb="market").tidy()
    mine["market"] = 0
    pd.testing.assert_frame_equal(model.fit(absorb="market").tidy(), before)
    with pytest.raises(TypeError):
        model.fit(absorbs="market")


def test_a_covariate_is_not_guessed_for_a_pair_that_is_never_seen(table):
    small = table.query("man < 2 and woman < 2 and not (man == 1 and woman == 0)")
    with pytest.raises(jm.InputError, match="their both cannot be told"):
        marriage.Marriage(small.assign(both=small["man"] * small["woman"]), "both", "choo_siow").fit("ml")


def test_keys_may_be_several_columns(table):
    split = table.assign(state=table["market"] // 2, year=table["market"] % 2).drop(columns="market")
    for market in ("state:year", ["state", "year"]):
        model = marriage.Marriage(split, "gap", market=market)
        assert model.markets[1] == "0:1"
        pd.testing.assert_frame_equal(model.fit().tidy(), marriage.Marriage(table, "gap").fit().tidy())


def test_text_types_need_an_order_for_log_odds(table):
    with pytest.raises(jm.InputError, match="have no order"):
        marriage.Marriage(table.assign(man=table["man"].map({0: "low", 1: "middle", 2: "high"}))).log_odds()
