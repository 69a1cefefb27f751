import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmatch as jm
from jaxmatch.inference.optimize.drivers import Stage

SCRIPT = """
import os, signal, sys, time
import numpy as np, jax.numpy as jnp, jaxmatch as jm
from jaxmatch.inference.optimize.drivers import Stage

stepped, taken = Stage.stepped, []
def slow(stage, *args, **state):
    time.sleep(0.3 if sys.argv[2] == "die" else 0)
    stepped(stage, *args, **state)
    taken.append(1)
    if sys.argv[2] == "die" and len(taken) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
Stage.stepped = slow

def valley(x, _):
    return -jnp.array([100 * (x[1] - x[0] ** 2) ** 2, (1 - x[0]) ** 2, (x[0] + x[1]) ** 2 / 50])
fit = jm.mle(valley, np.array([-1.2, 1.0]), None, checkpoint=sys.argv[1])
print(len(taken), fit.diagnostics.steps, *fit.params.tolist())
"""


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_estimates(tmp_path):
    def run(name, mode):
        return subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / name, mode], capture_output=True, text=True)

    assert run("a", "die").returncode == -signal.SIGKILL
    resumed, whole = (run(name, "live").stdout.split() for name in "ab")
    assert resumed[1:] == whole[1:]
    assert 0 < int(resumed[0]) < int(whole[0])


@pytest.fixture
def interrupt(monkeypatch, tmp_path):
    """Makes Ctrl-C arrive once, after some steps. Returns the list of steps taken."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def after(count):
        stepped, taken = Stage.stepped, []

        def counting(stage, *arguments, **state):
            stepped(stage, *arguments, **state)
            taken.append(1)
            if len(taken) == count:
                raise KeyboardInterrupt

        monkeypatch.setattr(Stage, "stepped", counting)
        return taken

    return after


@pytest.mark.parametrize("options", [{}, {"starts": 3}, {"optimizer": "adam"}])
def test_ctrl_c_saves_a_fit_even_without_a_checkpoint(models, data, start, interrupt, options):
    whole = jm.mle(models.poisson, start, data, **options)
    interrupt(2)
    with pytest.raises(jm.Interrupted, match="checkpoint=") as stop:
        jm.mle(models.poisson, start, data, **options)
    resumed = jm.mle(models.poisson, start, data, checkpoint=stop.value.checkpoint, **options)
    assert_allclose(resumed.tidy(), whole.tidy(), rtol=1e-9)
    assert resumed.diagnostics.steps == whole.diagnostics.steps


def test_gmm_resumes_between_its_steps(models, data, start, interrupt, tmp_path):
    whole = jm.gmm(models.linear, start, data, "iterated")
    taken = interrupt(3)
    with pytest.raises(KeyboardInterrupt):
        jm.gmm(models.linear, start, data, "iterated", checkpoint=tmp_path / "c")
    assert_array_equal(jm.gmm(models.linear, start, data, "iterated", checkpoint=tmp_path / "c").tidy(), whole.tidy())
    assert len(taken) == whole.diagnostics.steps


def test_a_bootstrap_resumes_and_extends(models, data, start, interrupt):
    calls = []

    def estimate(weights):
        calls.append(1)
        return jm.mle(models.probit, start, data, weights=weights)

    whole = jm.bootstrap(estimate, 500, replicates=12)
    interrupt(30)
    calls.clear()
    with pytest.raises(jm.Interrupted) as stop:
        jm.bootstrap(estimate, 500, replicates=8)
    resumed = jm.bootstrap(estimate, 500, replicates=12, checkpoint=stop.value.checkpoint)
    assert_array_equal(resumed.draws, whole.draws)
    assert len(calls) == 12 + 4  # the original sample twice, the replicate that was cut short, and one as a check
    with pytest.raises(jm.InputError, match="other data"):
        jm.bootstrap(estimate, 500, seed=1, checkpoint=stop.value.checkpoint)


def test_a_checkpoint_from_other_work_is_refused_and_kept(models, data, start, tmp_path):
    path = tmp_path / "c"
    fit = jm.mle(models.probit, start, data, checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(jm.InputError, match="other data"):
        jm.mle(models.probit, start, data | {"y": 1 - data["y"]}, checkpoint=path)
    assert path.read_bytes() == saved
    fit.save(tmp_path / "fit")
    with pytest.raises(jm.InputError, match="is a jaxmatch fit, not a jaxmatch checkpoint"):
        jm.mle(models.probit, start, data, checkpoint=tmp_path / "fit")
    with pytest.raises(jm.InputError, match="cannot be written"):
        jm.mle(models.probit, start, data, checkpoint=tmp_path / "absent" / "c")
    assert np.isfinite(jm.load(tmp_path / "fit").loglik)


def test_checkpoints_of_the_first_release_resume(tmp_path, interrupt):
    """The search was stopped after eight steps, and the bootstrap had four replicates."""
    for name in ("search", "bootstrap"):
        shutil.copy(Path(__file__).parent / "saved" / f"v1-{name}.checkpoint", tmp_path / name)

    def valley(x, _):
        return -jnp.array([100 * (x[1] - x[0] ** 2) ** 2, (1 - x[0]) ** 2, (x[0] + x[1]) ** 2 / 50])

    whole, taken = jm.mle(valley, np.array([-1.2, 1.0]), None), interrupt(-1)
    assert_allclose(jm.mle(valley, np.array([-1.2, 1.0]), None, checkpoint=tmp_path / "search").tidy(), whole.tidy())
    assert len(taken) == whole.diagnostics.steps - 8
    y, calls = np.cos(np.arange(30.0)), []
    resumed = jm.bootstrap(lambda w: calls.append(1) or w @ y / 30, 30, replicates=6, checkpoint=tmp_path / "bootstrap")
    assert_allclose(resumed.draws, jm.bootstrap(lambda w: w @ y / 30, 30, replicates=6).draws)
    assert len(calls) == 1 + 1 + 2  # the original sample, a saved replicate as a check, and the new ones


def two_peaks(p, y):
    return -((y - p**2) ** 2) / 2 - (p - 1) ** 2 / 10


def test_other_starts_and_failed_replicates_are_run_again(tmp_path):
    y = 4 + np.cos(np.arange(50))
    assert jm.mle(two_peaks, -1.0, y, starts=[-3.0], checkpoint=tmp_path / "a").params < 0
    assert jm.mle(two_peaks, -1.0, y, starts=[3.0], checkpoint=tmp_path / "a").params > 0

    def bootstrap(steps):
        def fit(w):
            return jm.mle(two_peaks, 9.0, y, weights=w, max_steps=None if (w == 1).all() else steps)

        return jm.bootstrap(fit, 50, replicates=3, checkpoint=tmp_path / "b")

    with pytest.raises(jm.InputError, match="Only 0 of 3"):
        bootstrap(1)
    assert bootstrap(None).failed == 0


def test_work_survives_a_checkpoint_that_can_no_longer_be_written(tmp_path):
    (folder := tmp_path / "scratch").mkdir()

    def total(weights):
        if not (weights == 1).all():
            shutil.rmtree(folder, ignore_errors=True)
        return weights @ np.arange(20.0)

    with pytest.warns(jm.JaxmatchWarning, match="could not be resumed"):
        assert len(jm.bootstrap(total, 20, replicates=5, checkpoint=folder / "c").draws) == 5


def test_a_bootstrap_that_changed_only_in_its_replicates_refuses_the_old_checkpoint(tmp_path):
    y, z = np.random.default_rng(0).normal(size=(2, 50))

    def forgetful(weights):
        return np.average(y, weights=weights) + np.average(z, weights=np.ones(50))

    def corrected(weights):
        return np.average(y, weights=weights) + np.average(z, weights=weights)

    jm.bootstrap(forgetful, 50, replicates=20, checkpoint=tmp_path / "bootstrap")
    with pytest.raises(jm.InputError, match="from another function"):
        jm.bootstrap(corrected, 50, replicates=20, checkpoint=tmp_path / "bootstrap")
