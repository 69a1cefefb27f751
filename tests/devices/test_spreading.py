"""Four devices, two processes with a share each, and batches all give the numbers of one device."""

import json
import socket
import subprocess
import sys
from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.models import duration, sorting
from jaxmatch.parallel.partition import DataOwners, _signs
from tests.devices import spread

CASES = ("marriages", "products", "placements", "own_models", "resamples")


@cache
def on_one_device(case):
    return spread.run([case], device="cpu")[case]


def started(cases, *arguments):
    command = [sys.executable, spread.__file__, ",".join(cases), *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finished(*processes):
    try:
        outputs = [process.communicate(timeout=900) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    assert not any(process.returncode for process in processes), "\n".join(errors[-4000:] for _, errors in outputs)
    return [json.loads(next(line for line in out.splitlines() if line.startswith("{"))) for out, _ in outputs]


def check(found, cases):
    for case in cases:
        for ours, expected in zip(found[case], on_one_device(case), strict=True):
            assert_allclose(ours, expected, rtol=1e-9, atol=1e-11, err_msg=case)
            print(case, np.max(np.abs(np.subtract(ours, expected)) / np.maximum(np.abs(expected), 1e-2)))


@pytest.mark.slow
def test_four_devices():
    (found,) = finished(started([*CASES, "people", "refusals"], 4))
    check(found, [*CASES, "people"])
    assert all("cannot be spread" in message for message in found["refusals"])


@pytest.mark.slow
@pytest.mark.study
def test_families_on_four_devices():
    check(*finished(started(["families"], 4)), ["families"])


@pytest.mark.slow
def test_two_processes_with_their_own_markets():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    first, second = finished(*(started([*CASES, "refusals"], 2, process, port) for process in (0, 1)))
    check(first, CASES)
    assert all(first[case] == second[case] for case in CASES)
    for found in (first, second):
        expected = ["cannot be spread"] * 3 + ["different weights", "different orders", "keep in step"]
        expected += ["scale or centre", "market_weights has shape", "sample_size", *["agree in some"] * 3]
        expected += ["the same units", "compilation cache"]
        assert all(words in message for words, message in zip(expected, found["refusals"], strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(("case", "memory"), [("marriages", 2e-4), ("products", 2e-3), ("placements", 0.03)])
def test_markets_in_batches(case, memory, monkeypatch):
    parts, shard = [], DataOwners.sharded
    monkeypatch.setattr(DataOwners, "sharded", lambda self, *given: parts.append(len(given[0])) or shard(self, *given))
    check(spread.run([case], memory=memory), [case])
    assert min(parts) > 1


@pytest.mark.slow
def test_spells_and_choosers_in_batches():
    check(spread.run(["people"], memory=2e-4), ["people"])


@pytest.mark.slow
def test_a_later_fit_with_less_memory_gets_smaller_batches(temporaries):
    table, truth = duration.simulate(0, rows=6000)
    model = duration.CompetingRisks(table, "age + distance + agency", frailty=True, nodes=5)
    found = []
    for memory in (None, 0.02):
        temporaries.clear()
        with pytest.warns(jm.ConvergenceWarning):
            found.append((model.fit(truth, memory=memory, max_steps=0).loglik, max(temporaries)))
    assert_allclose(found[1][0], found[0][0], rtol=1e-12)
    assert found[1][1] < 2e7 < found[0][1]


@pytest.mark.parametrize("arrange", [np.tile, np.repeat])
def test_shares_of_a_balanced_panel_do_not_look_like_the_same_data(arrange):
    def signs(seed, outcome_seed):
        period, x = arrange(np.arange(6), 50), np.random.default_rng(seed).normal(size=300)
        y = np.random.default_rng(outcome_seed).random(300) < 0.5
        return _signs([np.column_stack([x, np.eye(6)[period], np.cos(period), np.arange(300) // 6]), y], 300)

    assert not signs(0, 2) & signs(1, 3)
    assert signs(0, 2) & signs(1, 2)


def test_rows_that_depend_on_distant_ones_are_not_batched():
    """The whole does not fit in this memory, so it cannot be what the batches are compared with."""
    data = spread.couples(2000, 0)
    slope = np.polyfit(np.bincount(data["couple"], data["x"])[data["couple"]], data["y"], 1)[0]
    assert_allclose(jm.mle(spread.with_spouse, np.zeros(2), data, memory=2e-4).params[1], slope)


def simulated_moments(beta, data):
    error = data["y"] - jax.nn.sigmoid(beta[0] + (beta[1] + data["draws"]) * data["x"][:, None]).mean(axis=1)
    return jax.numpy.column_stack([error, error * data["x"], error * data["x"] ** 2])


def simulated_types(params, data):
    errors = data["z"][:, None, None] - params["means"][None, :, None] - 0.1 * data["draws"][:, None]
    return jax.numpy.log(params["shares"])[None] + jm.logsumexp(-(errors**2) / 2, axis=2)


@pytest.mark.parametrize("how", ["two-step", "continuous", "lbfgs", "em"])
@pytest.mark.slow
def test_rows_in_batches_need_a_fraction_of_the_memory(how, temporaries):
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=1001), "draws": rng.normal(size=(1001, 200))}
    data |= {"y": 1.0 * (data["x"] > rng.logistic(size=1001)), "z": rng.normal(size=1001) + 3 * (data["x"] > 0)}

    def fit(**options):
        temporaries.clear()
        if how == "em":
            start = {"means": np.array([0.0, 1.0]), "shares": jm.Simplex([0.5, 0.5])}
            found = jm.mle(jm.Mixture(simulated_types), start, data, optimizer=[jm.EM(max_steps=3), "bhhh"], **options)
        else:
            search = {"steps": "continuous"} if how == "continuous" else {}
            search |= {"optimizer": ["lbfgs", "trust_region"]} if how == "lbfgs" else {}
            found = jm.gmm(simulated_moments, np.array([0.0, 0.5]), data, **search, **options)
        return found.tidy().iloc[:, :2], max(temporaries)

    (whole, needed), (batched, used) = fit(), fit(memory=0.01)
    assert_allclose(batched, whole, rtol=1e-6)
    assert used < needed / 5


@pytest.mark.parametrize("optimizer", ["bhhh", "secant", "lbfgs", "lbfgsb", "adam", "em"])
def test_no_optimiser_moves_rows(optimizer, moved):
    rng = np.random.default_rng(0)
    data = {"z": rng.normal(size=1000) + 3 * (rng.random(1000) < 0.4), "draws": np.zeros((1000, 1))}
    start = {"means": np.array([0.0, 1.0]), "shares": jm.Simplex([0.5, 0.5])}
    assert jm.mle(jm.Mixture(simulated_types), start, data, optimizer=optimizer).converged
    assert 3 <= max(moved) <= 3 * 20  # the parameters, at each step that L-BFGS remembers


@pytest.mark.parametrize(
    ("options", "message"),
    [({"device": "abacus"}, "no 'abacus' device"), ({"device": 0}, "device must be"), ({"memory": 0}, "gigabytes")],
)
def test_bad_options(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.mle(spread.probit, np.zeros(2), {"x": np.arange(3.0), "y": np.ones(3)}, **options)
    with pytest.raises(jm.InputError, match=message):
        sorting.Sorting.fit(None, **options)
