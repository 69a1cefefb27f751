import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxmatch as jm
from jaxmatch.models import ranking
from jaxmatch.models.ranking.counterfactuals.preferences import drawn_params


@pytest.fixture(scope="module")
def table():
    """Partial lists over two to five options, in shuffled rows."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"chooser": np.repeat(np.arange(300), 5), "option": np.tile(list("abcde"), 300)})
    table = table.assign(x=rng.normal(size=1500), fee=rng.random(1500), town=table["chooser"] // 10)
    table = table[(table["option"] < "c") | (rng.random(1500) < 0.6)]
    values = 1 + table["x"] - 2 * table["fee"] + rng.gumbel(size=len(table))
    rank = values.groupby(table["chooser"]).rank(ascending=False)
    return table.assign(rank=rank.where(rank <= table["chooser"] % 4)).sample(frac=1, random_state=0)


def by_hand(table, utility, outside=None, slots=9):
    """`utility` is a column, with a value for each slot if it is a list."""
    found = []
    for who, own in table.groupby("chooser"):
        total, left = 0.0, own
        for slot in range(slots):
            values = left[utility if isinstance(utility, str) else utility[slot]]
            denominator = special.logsumexp([*values, *[0.0] * (outside is not None)]) if len(left) else 0
            if left["rank"].isna().all():
                total -= denominator * bool(outside and outside(who))
                break
            total, left = total + values[left["rank"].idxmin()] - denominator, left.drop(left["rank"].idxmin())
        found.append(total)
    return found


@pytest.mark.parametrize("traits", ["(hours + age) * C(platform)", "C(platform) + hours:C(platform) + age:C(platform)"])
def test_game_rankings_give_the_published_estimates(public_data, traits):
    games = public_data("game_rankings.csv")
    games["platform"] = pd.Categorical(games["platform"], ["PC", *sorted(set(games["platform"]) - {"PC"})])
    fit = ranking.RankedChoice(games, f"own + {traits}", "chid", "platform", "ch").fit()
    found = fit.tidy().filter(regex="own|GameBoy", axis=0)[["estimate", "std_error"]]
    assert_allclose(
        found, [[0.96337, 0.19040], [1.57038, 1.60025], [-0.23561, 0.05213], [-0.07359, 0.07863]], atol=6e-6
    )
    assert_allclose(fit.loglik, -516.552027, atol=1e-6)


def test_partial_and_empty_lists_ragged_sets_gaps_and_an_outside_option(table):
    table = table.assign(u=0.7 * table["x"], inside=0.7 * table["x"] - 0.4, left=table["chooser"] % 3 == 0)
    model = ranking.RankedChoice(table.assign(rank=3 * table["rank"]), "x")
    assert_allclose(model.loglik({"beta": [0.7] * np.ones(1)}, model.data), by_hand(table, "u"), atol=1e-12)
    for outside, stops in [(True, lambda who: True), ("left", lambda who: who % 3 == 0)]:
        model = ranking.RankedChoice(table, "x", outside=outside, slots=3)
        found = jax.jit(model.loglik)({"beta": np.array([-0.4, 0.7])}, model.data)
        assert_allclose(found, by_hand(table, "inside", stops, 3), atol=1e-12)


def test_attributes_that_change_hold_from_their_slot_on(table):
    later = table[table["option"] == "b"].assign(slot=2, x=3.0)
    model = ranking.RankedChoice(pd.concat([later, table.assign(slot=1)]), "x", slot="slot")
    both = table.assign(later=table["x"].where(table["option"] != "b", 3.0))
    assert_allclose(model.loglik({"beta": np.ones(1)}, model.data), by_hand(both, ["x", *["later"] * 8]), atol=1e-12)


def test_utility_in_money_is_the_same_fit_divided_by_the_price_coefficient(table):
    plain = ranking.RankedChoice(table, "x + fee").fit(cluster="town")
    money = ranking.RankedChoice(table.assign(x=1e6 * table["x"]), "x", price="fee").fit(cluster="town")
    expected = plain.derive(lambda p: [-p["beta"][0] / p["beta"][1] / 1e6, -1 / p["beta"][1]])
    assert_allclose(money.tidy().iloc[:, :2], expected.tidy().iloc[:, :2], rtol=1e-6)


def test_weights_are_copies_and_dropping_takes_whole_choosers(table):
    twice = pd.concat([table, table.query("chooser < 50").assign(chooser=lambda t: t["chooser"] + 1000)])
    weighted = ranking.RankedChoice(table.assign(w=1 + (table["chooser"] < 50)), "x").fit(weights="w", cov="robust")
    assert_allclose(weighted.tidy(), ranking.RankedChoice(twice, "x").fit(cov="robust").tidy(), rtol=1e-7, atol=1e-12)
    gappy = table.assign(x=table["x"].where((table["chooser"] != 7) | (table["option"] != "a")))
    fit = ranking.RankedChoice(gappy, "x", missing="drop").fit()
    assert fit.n_obs == 299 and fit.diagnostics.dropped == {"choosers with missing values": 1}


def test_a_towns_trait_counts_when_each_town_has_its_own_options(table):
    table = table.assign(u=0.5 * table["x"] - 0.1 * table["town"], option=table["option"] + table["town"].astype(str))
    model = ranking.RankedChoice(table, "0 + x + town", outside=True, slots=3)
    found = model.loglik({"beta": np.array([0.5, -0.1])}, model.data)
    assert_allclose(found, by_hand(table, "u", lambda who: True, 3), atol=1e-12)


def test_series_of_weights_clusters_and_parameters_are_aligned(table):
    table = table.assign(w=1 + table["chooser"] % 3)
    model = ranking.RankedChoice(table, "x + fee")
    expected, by_chooser = model.fit(weights="w", cluster="town").tidy(), table.groupby("chooser").first()[::-1]
    for source in (table, table.sort_index(), by_chooser):
        assert_allclose(model.fit(weights=source["w"], cluster=source["town"]).tidy(), expected)
    model, rest = (
        ranking.RankedChoice(table, "x + fee", types=2, varying="x"),
        {"shift": [[1.0]], "type_share": [0.4, 0.6]},
    )
    found = [model.posterior(rest | {"beta": x}) for x in ([1.0, -2.0], pd.Series({"fee": -2.0, "x": 1.0}))]
    assert_allclose(*found)


def test_latent_types_come_in_one_order_from_any_start():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 6))
    values = np.where(rng.random((1500, 1)) < 0.3, -2.0, 1.0) * x + rng.gumbel(size=x.shape)
    chooser, option = np.indices(x.shape).reshape(2, -1)
    table = pd.DataFrame(
        {"chooser": chooser, "option": option, "x": x.ravel(), "rank": 1 + (-values).argsort().argsort().ravel()}
    )
    model = ranking.RankedChoice(table, "x", types=2)
    fit, mirrored = model.fit(), model.fit({"beta": [1.0], "shift": [[-3.0]]})
    assert_allclose(fit.tidy().iloc[:, :2], mirrored.tidy().iloc[:, :2], rtol=1e-3)
    assert np.all(np.abs(fit.tidy()["estimate"] - [-2, 3, 0.3, 0.7]) < 3 * fit.tidy()["std_error"])
    assert_allclose(model.posterior(fit.params).mean()[:2], fit.params["type_share"], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: pd.concat([t, t.head(1).assign(rank=np.nan)]), {}, "has an option twice"),
        (lambda t: pd.concat([t, t.dropna().head(1).assign(rank=9)]), {}, "lists an option twice"),
        (lambda t: t.assign(rank=t["rank"].clip(upper=2)), {}, "tied ranks in rows"),
        (lambda t: t.assign(rank=t["rank"].fillna(0)), {}, "Leave it empty"),
        (lambda t: t.assign(x=t["x"].where(t.index != 5)), {}, "'x' has no value in row 5"),
        (lambda t: t.assign(x=t["town"]), {}, "same for all of a chooser's options"),
        (lambda t: t, {"outside": True}, "Pass slots="),
        (lambda t: t, {"outside": True, "slots": 2}, "over 2 options"),
        (lambda t: t, {"strategic": "1"}, "need an outside option"),
        (lambda t: t, {"price": "x"}, "cannot set the scale"),
        (
            lambda t: t,
            {"outside": True, "slots": 3, "strategic": "fee", "acceptance": "fee"},
            "varies within a chooser",
        ),
        (lambda t: t, {"outside": True, "slots": 3, "strategic": "1", "acceptance": "x"}, "not a probability"),
    ],
)
def test_bad_input(table, change, options, message):
    with pytest.raises(jm.InputError, match=message):
        ranking.RankedChoice(change(table), "x", **options)


@pytest.mark.slow
def test_a_mixture_takes_an_optimiser_and_resumes_from_a_checkpoint(table, tmp_path, monkeypatch):
    model = ranking.RankedChoice(table, "x + fee", types=2, varying="x")
    options = {"fixed": {"type_share": [0.5, 0.5]}, "checkpoint": tmp_path / "kept"}
    fit = model.fit(optimizer="bhhh", **options)
    assert "bhhh" in fit.diagnostics.optimizer
    for name in ("_brief_search", "_full_search"):
        monkeypatch.delattr(ranking.search.Search, name)  # every search must now come from the file
    assert_allclose(model.fit(optimizer="bhhh", **options).tidy(), fit.tidy())
    with pytest.raises(jm.InputError, match="from other data"):
        model.fit(seed=1, **options)


def test_the_free_shares_of_types_divide_what_a_held_one_leaves(table):
    model = ranking.RankedChoice(table, "x + fee", types=3, varying="x")
    problem = model.problem({"beta": [1.0, -2.0]}, fixed={"type_share[type 1]": 0.2})
    assert_allclose(problem.start["type_share"], [0.2, 0.4, 0.4])
    with pytest.raises(jm.InputError, match="sum to less than one"):
        model.problem({"beta": [1.0, -2.0]}, fixed={"type_share[type 1]": 1.0})


def test_only_the_exact_method_holds_a_part_of_the_shares():
    shares = jm.Fixed([0.2, 0.3, 0.3], [True, False, False])
    with pytest.raises(jm.InputError, match='method="exact"'):
        ranking.starts._partly_held_shares(shares, is_ccp=True)
    pair = ranking.starts._partly_held_shares(jm.Fixed([0.2, 0.5], [True, False]), is_ccp=True)
    assert pair.is_fixed.all()
    assert_allclose(pair.value, [0.2, 0.8])


@pytest.mark.slow
def test_a_held_share_stays_put_in_the_fit_and_in_its_draws():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"chooser": np.repeat(np.arange(1500), 6), "option": np.tile(np.arange(6), 1500)})
    table["x"] = rng.normal(size=len(table))
    slope = rng.choice([-2.0, 0.5, 3.0], 1500, p=[0.2, 0.5, 0.3])[table["chooser"]]
    table["rank"] = (slope * table["x"] + rng.gumbel(size=len(table))).groupby(table["chooser"]).rank(ascending=False)
    model = ranking.RankedChoice(table, "x", types=3, varying="0 + x", outside=False)
    fit = model.fit({"beta": [-1.5], "shift": [[2.0, 4.0]]}, fixed={"type_share[type 1]": 0.2})
    assert fit.converged
    shares, errors = fit.params["type_share"], fit.std_errors["type_share"]
    assert shares[0] == 0.2 and errors[0] == 0
    assert abs(shares[1] - 0.5) < 3 * errors[1] < 0.1
    for draw in drawn_params(fit, 3, [0]):
        assert draw["type_share"][0] == 0.2
        assert_allclose(draw["type_share"].sum(), 1)
