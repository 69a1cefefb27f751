"""Boston, reserves, eligibility and lotteries, against their definitions written out in plain Python."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmatch as jm
from jaxmatch import mechanisms

PRECEDENCES = ("reserved_first", "open_first")


def market(seed, most=7, most_places=3):
    rng = np.random.default_rng(seed)
    families, places, count = rng.integers(2, most + 1), rng.integers(1, most_places + 1), rng.integers(1, 4)
    lists = [rng.permutation(places)[: rng.integers(places + 3)].tolist() for _ in range(families)]
    capacity = rng.integers(max(2 * most // most_places, 3), size=places)
    reserves = np.array([rng.multinomial(seats, np.full(count + 1, 1 / (count + 1)))[1:] for seats in capacity])
    held = {"groups": rng.integers(-1, count, families), "reserves": reserves}
    return (lists, rng.random((places, families)), capacity), held


def chosen(pool, j, priority, capacity, groups, reserves, precedence):
    left = sorted(pool, key=lambda f: -priority[j, f])
    taken = left[: capacity[j] - reserves[j].sum()] if precedence == "open_first" else []
    for g, seats in enumerate(reserves[j]):
        taken += [f for f in left if groups[f] == g and f not in taken][:seats]
    return set(taken + [f for f in left if f not in taken][: capacity[j] - len(taken)])


def place(own, j):
    return own.index(j) if j in own else len(own) + (j >= 0)


def is_stable(match, lists, *rules):
    held = [{f for f, own in enumerate(match) if own == j} for j in range(len(rules[1]))]
    blocks = (f in chosen(held[j] | {f}, j, *rules) for f, own in enumerate(lists) for j in own[: place(own, match[f])])
    return all(chosen(own, j, *rules) == own for j, own in enumerate(held)) and not any(blocks)


def boston(lists, priority, capacity):
    match, room = [-1] * len(lists), list(capacity)
    for k, j in product(range(len(capacity)), repeat=2):
        asking = [f for f, own in enumerate(lists) if match[f] < 0 and own[k : k + 1] == [j]]
        for f in sorted(asking, key=lambda f: -priority[j, f])[: room[j]]:
            match[f], room[j] = j, room[j] - 1
    return match


def gains_by_lying(mechanism, lists, *rest, **options):
    truthful, places = mechanism(lists, *rest, **options), range(len(rest[0]))
    reports = [list(own) for k in places for own in permutations(places, k + 1)]
    return any(
        place(own, mechanism([*lists[:f], report, *lists[f + 1 :]], *rest, **options)[f]) < place(own, truthful[f])
        for f, own in enumerate(lists)
        for report in reports
        if place(own, truthful[f])
    )


@pytest.mark.parametrize("precedence", PRECEDENCES)
def test_reserves_give_every_family_its_best_stable_matching(precedence):
    for seed in range(200):
        (lists, *rest), held = market(seed, most=5)
        match = mechanisms.deferred_acceptance(lists, *rest, **held, precedence=precedence)
        rules = *rest, *held.values(), precedence
        stable = [other for other in product(*([*own, -1] for own in lists)) if is_stable(other, lists, *rules)]
        assert tuple(match) in stable
        assert all(place(own, a) <= place(own, b) for x in stable for own, a, b in zip(lists, match, x, strict=True))


@pytest.mark.parametrize("precedence", PRECEDENCES)
def test_reserves_are_stable_with_long_lists(precedence):
    for seed in range(40):
        (lists, *rest), held = market(seed, most=90, most_places=25)
        match = mechanisms.deferred_acceptance(lists, *rest, **held, precedence=precedence)
        assert is_stable(match, lists, *rest, *held.values(), precedence)
        without = held | {"reserves": 0 * held["reserves"], "precedence": precedence}
        assert_array_equal(*(mechanisms.deferred_acceptance(lists, *rest, **own) for own in (without, {})))


@pytest.mark.parametrize("precedence", PRECEDENCES)
def test_nobody_gains_by_lying_under_reserves(precedence):
    for seed in range(80):
        given, held = market(seed)
        eligible = np.random.default_rng(seed).random(given[1].shape) < 0.85
        assert not gains_by_lying(
            mechanisms.deferred_acceptance, *given, **held, precedence=precedence, eligible=eligible
        )


def test_filling_the_open_seats_first_helps_the_group():
    given, held = ([[0]] * 4, [[4, 3, 2, 1]], [2]), {"groups": [0, -1, 0, -1], "reserves": [[1]]}
    assert mechanisms.deferred_acceptance(*given, **held).tolist() == [0, 0, -1, -1]
    assert mechanisms.deferred_acceptance(*given, **held, precedence="open_first").tolist() == [0, -1, 0, -1]


def test_boston_follows_its_definition_and_can_be_manipulated():
    for seed in range(200):
        given = market(seed, most=30, most_places=12)[0]
        assert mechanisms.immediate_acceptance(*given).tolist() == boston(*given)
    assert gains_by_lying(mechanisms.immediate_acceptance, [[0, 1], [0, 1], [1]], [[3, 2, 1], [1, 3, 2]], [1, 1])


@pytest.mark.parametrize("name", ["deferred_acceptance", "immediate_acceptance", "top_trading_cycles", "tkda", "kttc"])
def test_an_ineligible_family_neither_gets_a_seat_nor_trades_one(name):
    for seed in range(60):
        (lists, priority, capacity), _ = market(seed)
        eligible = np.random.default_rng(seed).random(priority.shape) < 0.7
        seats = (np.ones(len(lists)), capacity) if name in ("tkda", "kttc") else (capacity,)
        match = getattr(mechanisms, name)(lists, np.where(eligible, priority, 9), *seats, eligible=eligible)
        struck = [[j for j in own if eligible[j, f]] for f, own in enumerate(lists)]
        assert_array_equal(match, getattr(mechanisms, name)(struck, priority - ~eligible, *seats))
        assert not mechanisms.waste(match, lists, np.ones(len(lists)), capacity, eligible=eligible).any()
        if name in ("deferred_acceptance", "tkda"):
            assert not mechanisms.justified_envy(match, lists, priority, eligible=eligible).any()


@pytest.mark.parametrize("name", ["deferred_acceptance", "reserves", "immediate_acceptance", "top_trading_cycles"])
@pytest.mark.parametrize("per_institution", [False, True])
def test_chances_are_the_means_over_every_lottery(name, per_institution):
    lists, priority, capacity = [[0, 1], [0], [1, 0], [0, 1]], np.array([[0, 0, 0, 0], [0, 0, 0, 1]]), [1, 1]
    held = {"groups": [-1, -1, 0, -1], "reserves": [[1], [0]]} if name == "reserves" else {}
    name, count = "deferred_acceptance" if held else name, 2000 if name == "top_trading_cycles" else 40_000
    orders = list(permutations(range(4)))
    every = product(orders, orders) if per_institution else orders
    matches = np.array([getattr(mechanisms, name)(lists, priority, capacity, tie_breaker=x, **held) for x in every])
    exact = np.mean(matches[:, :, None] == np.arange(2), axis=0)
    options = {"mechanism": name, "lotteries": count, "per_institution": per_institution}
    found = mechanisms.seat_chances(lists, priority, capacity, **options, **held)
    assert np.all(np.abs(found - exact) <= 4 * np.sqrt(exact * (1 - exact) / count) + 1e-12)


def test_without_ties_every_lottery_gives_the_one_matching():
    for seed, name in product(range(30), ("deferred_acceptance", "immediate_acceptance")):
        given = market(seed, most=200, most_places=30)[0]
        found = mechanisms.seat_chances(*given, mechanism=name, lotteries=3, per_institution=seed % 2 == 0)
        assert_allclose(found, getattr(mechanisms, name)(*given)[:, None] == np.arange(len(given[2])))


def test_no_families_no_seats_and_unlimited_seats():
    assert mechanisms.seat_chances([], np.zeros((2, 0)), [1, 1]).shape == (0, 2)
    assert mechanisms.immediate_acceptance([], np.zeros((2, 0)), [1, 1]).shape == (0,)
    given = [[0, 1], [], [0]], np.zeros((2, 3)), [0, np.inf]
    for held in ({}, {"groups": [0, 0, 0], "reserves": [[0], [1]], "precedence": "open_first"}):
        assert mechanisms.seat_chances(*given, lotteries=5, **held).tolist() == [[0, 1], [0, 0], [0, 0]]


def test_groups_are_matched_by_label():
    lists, groups = pd.Series([[0], [0]], ["a", "b"]), pd.Series({"b": 0, "a": -1})
    assert mechanisms.deferred_acceptance(lists, [[2, 1]], [1], groups=groups, reserves=[[1]]).tolist() == [-1, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 0]}, "go together"),
        ({"groups": [0, 1], "reserves": [[1]]}, "unknown group"),
        ({"groups": [False, True], "reserves": [1]}, "a column for each group"),
        ({"groups": [0, 0], "reserves": [[2]]}, "do not exceed the capacity"),
        ({"groups": [0, 0], "reserves": [[0.3]]}, "whole numbers"),
        ({"groups": [0, 0], "reserves": [[1]], "mechanism": "immediate_acceptance"}, "Reserves need"),
        ({"precedence": "open"}, "open_first"),
        ({"eligible": [1, 1]}, "a row per institution"),
        ({"lotteries": 0}, "lotteries"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jm.InputError, match=message):
        mechanisms.seat_chances([[0], [0]], [[2, 1]], [1], **options)
