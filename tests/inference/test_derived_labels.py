"""A labelled parameter names what is derived from it, but only on evidence."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm

NAMES = ("educ", "age", "C(town)[T.b]")
BETA = pd.Series(0.0, NAMES)
NUMBERED = ("params[0]", "params[1]", "params[2]")
Y = np.random.default_rng(0).normal(size=(40, 13)) + np.array([3, 1, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1])


def means(p, y):
    own = jnp.concatenate([jnp.ravel(p[key]) for key in ("beta", "gamma", "table", "plain", "scale")])
    return -jnp.sum((y - own[None]) ** 2, axis=1) / 2


def bare_means(p, y):
    return -jnp.sum((y - p[None]) ** 2, axis=1) / 2


@pytest.fixture(scope="module")
def fit():
    start = {
        "beta": BETA,
        "gamma": jm.Fixed(pd.Series(0.0, ["a", "b", "c"]), [False, True, False]),
        "table": pd.DataFrame(0.0, ["r", "s"], ["x", "y"]),
        "plain": np.zeros(2),
        "scale": 0.0,
    }
    return jm.mle(means, start, Y)


@pytest.fixture(scope="module")
def bare():
    return jm.mle(bare_means, BETA, Y[:, :3])


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda p: p["beta"], NAMES),
        (lambda p: {"odds": jnp.exp(p["beta"])}, tuple(f"odds[{name}]" for name in NAMES)),
        (lambda p: p["beta"][:0:-1] / p["scale"], NAMES[:0:-1]),
        (lambda p: -p["beta"][:2] / p["beta"][2], NAMES[:2]),
        (lambda p: 1 - p["beta"][::-1], NUMBERED),
        (
            lambda p: [p["beta"][1:] * p["gamma"][0], p["scale"]],
            ("params[0][age]", f"params[0][{NAMES[2]}]", "params[1]"),
        ),
        (lambda p: np.eye(3)[[2, 0]] @ p["beta"], (NAMES[2], "educ")),
        (lambda p: p["gamma"] ** 2, ("a", "b", "c")),
        (lambda p: {"t": p["table"].T}, ("t[r, x]", "t[s, x]", "t[r, y]", "t[s, y]")),
        (lambda p: jnp.sort(p["beta"]), NUMBERED),
        (lambda p: jnp.cumsum(p["beta"]), NUMBERED),
        (lambda p: p["beta"] / p["beta"].sum(), NUMBERED),
        (lambda p: p["beta"][0] * jnp.arange(1.0, 4), NUMBERED),
        (lambda p: p["beta"] * p["gamma"], NUMBERED),
        (lambda p: jnp.maximum(p["beta"][:2], p["beta"][1:]), NUMBERED[:2]),
        (lambda p: p["beta"].max(keepdims=True), NUMBERED[:1]),
        (lambda p: p["plain"][::-1], NUMBERED[:2]),
        (lambda p: p["beta"][0], ("value",)),
    ],
)
def test_an_entry_is_named_after_the_one_entry_that_it_depends_on(fit, fn, expected):
    assert fit.derive(fn).labels == expected


def test_names_pass_through_files_stacks_and_further_derivations(fit, bare, tmp_path):
    bare.save(tmp_path / "fit")
    assert jm.load(tmp_path / "fit").derive(jnp.exp).labels == bare.derive(jnp.exp).labels == NAMES
    twice = fit.derive(lambda p: {"odds": jnp.exp(p["beta"][1::-1])}).derive(lambda q: jnp.log(q["odds"]))
    assert_allclose(twice.tidy().loc[["educ", "age"], "estimate"], Y.mean(axis=0)[:2])
    both = jm.stack({"one": fit, "two": bare, "three": fit.derive(lambda p: p["plain"])})
    assert both.derive(lambda p: p["one"]["beta"] - p["two"]).labels == NAMES
    assert both.derive(lambda p: p["one"]["beta"] - p["two"][::-1]).labels == NUMBERED
    assert both.derive(lambda p: p["three"]).labels == NUMBERED[:2]


def test_a_bootstrap_names_functions_with_or_without_a_derivative():
    boot = jm.bootstrap(lambda w: {"beta": pd.Series(w @ Y[:, :3] / 40, NAMES)}, 40, replicates=5)
    for xp in (jnp, np):
        derived = boot.derive(lambda p, xp=xp: xp.exp(p["beta"])[1::-1])
        assert_allclose(derived.draws["educ"], np.exp(boot.draws["beta[educ]"]))
        assert boot.derive(lambda p, xp=xp: xp.sort(p["beta"])).labels == NUMBERED
    assert boot.derive(lambda p: pd.Series(np.asarray(p["beta"]), ["x", "y", "z"])).labels == ("x", "y", "z")
    assert boot.derive(lambda p: p["beta"], names=pd.Index(["x", "y", "z"])).labels == ("x", "y", "z")


def test_a_replicate_whose_derived_array_loses_its_names_still_counts():
    def estimate(weights):
        found = jm.mle(bare_means, BETA, Y[:, :3], weights=weights)
        return found.derive(lambda p: jnp.maximum(p[:1] - Y[:, 0].mean() + 0.01, 0))

    boot = jm.bootstrap(estimate, 40, replicates=10)
    assert boot.labels == ("educ",) and boot.failed == 0 and (boot.draws["educ"] == 0).any()


def test_names_may_be_a_series_or_be_given_by_array(fit):
    def sums(p):
        return {"total": jnp.cumsum(p["beta"]), "gamma": p["gamma"][:1], "scale": p["scale"]}

    assert fit.derive(sums, names={"total": BETA}).labels == (*(f"total[{x}]" for x in NAMES), "gamma[a]", "scale")
    assert fit.derive(lambda p: jnp.cumsum(p["beta"]), names=BETA).labels == NAMES
    assert fit.derive(lambda p: p["plain"], names=pd.Series([1990, 2000])).labels == ("1990", "2000")
    frame = pd.DataFrame(0.0, ["u", "v"], ["k", "l"])
    assert fit.derive(lambda p: {"t": p["table"]}, names={"t": frame}).labels[1] == "t[u, l]"
    with pytest.raises(jm.InputError, match="2 labels, but that array has 3"):
        fit.derive(sums, names={"total": ["x", "y"]})
    with pytest.raises(jm.InputError, match="names has 'gama'"):
        fit.derive(sums, names={"total": BETA, "gama": ["x"]})
