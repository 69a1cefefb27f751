from itertools import combinations, permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmatch as jm
from jaxmatch import mechanisms

MECHANISMS = (mechanisms.kda, mechanisms.tkda, mechanisms.kttc)


def market(seed, most=6, places=3):
    rng = np.random.default_rng(seed)
    families, places, dimensions = rng.integers(2, most + 1), rng.integers(1, places + 1), rng.integers(1, 4)
    lists = [rng.permutation(places)[: rng.integers(places + 3)].tolist() for _ in range(families)]
    sizes = rng.integers(rng.integers(2, 5), size=(families, dimensions))
    return lists, rng.random((places, families)), sizes, rng.integers(most, size=(places, dimensions))


def standing(lists, match):
    return np.array([own.index(j) if j in own else len(own) + (j >= 0) for own, j in zip(lists, match, strict=True)])


def above(f, j, priority, sizes, capacity):
    def key(g):
        return (sizes[g] <= capacity[j]).all(), priority[j, g]

    return [g for g in range(len(sizes)) if key(g) > key(f)]


def fits(f, others, sizes, limit):
    return ((sizes[f] + sizes[list(others)].sum(axis=0) <= limit) | (sizes[f] == 0)).all()


def interferes(match, lists, priority, sizes, capacity):
    stands = standing(lists, match)

    def claims(f, j):
        return [g for g in above(f, j, priority, sizes, capacity) if j in lists[g][: stands[g] + 1]]

    return [j >= 0 and not fits(f, claims(f, j), sizes, capacity[j]) for f, j in enumerate(match)]


def feasible(match, sizes, capacity):
    return all((sizes[np.equal(match, j)].sum(axis=0) <= limit).all() for j, limit in enumerate(capacity))


def test_the_reference_cases(reference):
    cases = reference("mechanisms.json")
    assert len(cases) == 16
    for case, mechanism in product(cases, MECHANISMS):
        found = mechanism(case["preferences"], case["priority"], case["sizes"], case["capacity"])
        assert found.tolist() == case["expected"][mechanism.__name__], case["name"]


def test_feasibility_efficiency_and_interference_against_every_matching():
    for seed in range(150):
        lists, _, sizes, capacity = given = market(seed, most=5)
        kda, tkda, kttc = (mechanism(*given) for mechanism in MECHANISMS)
        assert all(feasible(match, sizes, capacity) for match in (kda, tkda, kttc))
        assert not any(interferes(kda, *given) + interferes(tkda, *given))
        for other in product(*([*own, -1] for own in lists)):
            if feasible(other, sizes, capacity):
                gains = standing(lists, kttc) - standing(lists, other)
                assert gains.min() < 0 or not gains.any()
                assert any(interferes(other, *given)) or (standing(lists, kda) <= standing(lists, other)).all()


@pytest.mark.parametrize("mechanism", [mechanisms.tkda, mechanisms.kttc])
def test_no_misreport_pays(mechanism):
    for seed in range(60):
        lists, *rest = market(seed)
        honest, places = standing(lists, mechanism(lists, *rest)), range(len(rest[0]))
        for f in np.flatnonzero(honest):
            for report in (list(x) for length in places for x in permutations(places, length + 1)):
                assert standing(lists, mechanism([*lists[:f], report, *lists[f + 1 :]], *rest))[f] >= honest[f]


def test_tkda_has_the_thresholds_of_its_definition():
    def raw(f, j, match):
        everyone = above(f, j, priority, sizes, capacity)
        held, others = [g for g in everyone if match[g] == j], [g for g in everyone if match[g] != j]
        if fits(f, everyone, sizes, capacity[j]) or not fits(f, held, sizes, capacity[j]):
            return np.inf if fits(f, everyone, sizes, capacity[j]) else 0
        sets = ([*held, *more] for count in range(len(others) + 1) for more in combinations(others, count))
        return next(len(x) for x in sets if not fits(f, x, sizes, capacity[j]))

    def is_refused(f, j, match):
        everyone = above(f, j, priority, sizes, capacity)
        threshold = np.inf if raw(f, j, match) == np.inf else min(raw(g, j, match) for g in [f, *everyone])
        return sum(match[g] == j for g in everyone) + 1 > threshold

    for seed in range(150):
        lists, priority, sizes, capacity = market(seed, most=9)
        left, refused = [[*own, -1] for own in lists], True
        while refused:
            match = [own[0] for own in left]
            refused = [left[f].pop(0) for f, j in enumerate(match) if j >= 0 and is_refused(f, j, match)]
        assert mechanisms.tkda(lists, priority, sizes, capacity).tolist() == match


@pytest.mark.filterwarnings("ignore:::matching")
@pytest.mark.parametrize("seed", range(3))
def test_unit_sizes_agree_with_the_matching_package(seed):
    from matching.games import HospitalResident

    rng = np.random.default_rng(seed)
    lists = [rng.permutation(9)[: rng.integers(1, 10)].tolist() for _ in range(120)]
    priority, seats = rng.random((9, 120)), rng.integers(1, 20, 9)
    orders = {j: [int(f) for f in np.argsort(-priority[j]) if j in lists[f]] for j in range(9)}
    expected = np.full(120, -1)
    game = HospitalResident.create_from_dictionaries(dict(enumerate(lists)), orders, dict(enumerate(seats)))
    for hospital, residents in game.solve().items():
        expected[[resident.name for resident in residents]] = hospital.name
    units = np.ones((120, 1)), seats[:, None]
    assert_array_equal(mechanisms.deferred_acceptance(lists, priority, seats), expected)
    assert_array_equal([m(lists, priority, *units) for m in MECHANISMS[:2]], [expected] * 2)
    assert_array_equal(mechanisms.top_trading_cycles(lists, priority, seats), mechanisms.kttc(lists, priority, *units))


def test_the_measures_match_their_definitions():
    for seed in range(100):
        lists, priority, sizes, capacity = given = market(seed, most=9)
        match = np.array([np.random.default_rng([seed, f]).choice([*own, -1]) for f, own in enumerate(lists)])
        stands = standing(lists, match)
        better = [own[:stand] for own, stand in zip(lists, stands, strict=True)]
        envy = [any((priority[j, f] > priority[j, match == j]).any() for j in own) for f, own in enumerate(better)]
        room = [limit - sizes[match == j].sum(axis=0) for j, limit in enumerate(capacity)]
        waste = [any((sizes[f] <= room[j]).all() for j in own) for f, own in enumerate(better)]
        assert mechanisms.is_feasible(match, sizes, capacity) == feasible(match, sizes, capacity)
        assert mechanisms.interference(match, *given).tolist() == interferes(match, *given)
        assert mechanisms.justified_envy(match, lists, priority).tolist() == envy
        assert mechanisms.justified_envy(match, lists, (3 * priority).round(), tie_breaker=priority).tolist() == envy
        assert mechanisms.waste(match, lists, sizes, capacity).tolist() == waste
        assert_array_equal(mechanisms.ranks(match, lists), np.where(match < 0, 0, stands + 1))
        assert mechanisms.rank_distribution(match, lists)[0] == np.mean(match < 0)


def test_segregation_indices_match_their_formulas():
    rng = np.random.default_rng(0)
    match = rng.integers(-1, 8, 500)
    group = rng.random(500) < 0.1 + match / 12
    own, rest = (np.bincount(match[side & (match >= 0)]) / np.sum(side & (match >= 0)) for side in (group, ~group))
    assert_allclose(mechanisms.dissimilarity(match, group), np.abs(own - rest).sum() / 2)
    assert_allclose(mechanisms.gini(match, group), np.abs(np.outer(own, rest) - np.outer(rest, own)).sum() / 2)
    assert mechanisms.segregation_curve([0, 1, -1], [0, 1, 1]).tolist() == [[0, 0], [1, 0], [1, 1]]
    assert np.isnan([mechanisms.gini([0, -1], [0, 1]), mechanisms.dissimilarity([-1, -1], [0, 1])]).all()


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_ties_padding_gaps_and_empty_things(mechanism):
    lists, priority, sizes, capacity = market(3, most=40, places=6)
    points, lottery = (2 * priority).round(), mechanisms.lottery(len(lists), len(priority), seed=0)
    for breaker in (lottery, mechanisms.lottery(len(lists), seed=0)):
        expected = mechanism(lists, 100 * points + breaker, sizes, capacity)
        assert_array_equal(mechanism(lists, points, sizes, capacity, tie_breaker=breaker), expected)
    rest = [[3, 2, 1], [1, 2, 3]], [[1]] * 3
    assert mechanism(np.array([[-1, 1], [-1, -1], [0, np.nan]]), *rest, [[0], [np.inf]]).tolist() == [1, -1, -1]
    assert mechanism([[], [], []], *rest, [[1], [1]]).tolist() == [-1] * 3
    assert mechanism([], [[], []], [], [[1, 2], [1, 2]]).tolist() == []


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"preferences": [[0], [1, 1]]}, "Families 1 list an institution twice"),
        ({"preferences": [[2], [0]]}, "Families 0 list an unknown institution"),
        ({"preferences": [["a"], [0]]}, "institutions' numbers"),
        ({"capacity": [[1], [-1]]}, "Institutions 1 have a negative capacity"),
        ({"priority": [[1, 1], [1, 2]]}, "Families 0 and 1 have tied priorities at institution 0. Pass tie_breaker"),
        ({"priority": [[1, 1], [1, 2]], "tie_breaker": [0, 0]}, "Make tie_breaker strict"),
        ({"priority": [[1, np.nan], [1, 2]]}, r"no value at position \[0, 1\]"),
        ({"priority": [1, 2]}, "a row per institution"),
        ({"sizes": [[0.5], [1]]}, "Count in a smaller unit"),
        ({"sizes": [[1, 1], [1, 1]]}, "have shapes"),
    ],
)
def test_bad_input(mechanism, change, message):
    given = {"preferences": [[0], [0, 1]], "priority": [[1, 2], [1, 2]], "sizes": [[1], [1]], "capacity": [[1], [1]]}
    with pytest.raises(jm.InputError, match=message):
        mechanism(**given | change)
