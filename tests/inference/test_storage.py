import json
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmatch as jm
from tests.release.model_fits import CASES, saved_tables

FIXTURES = Path(__file__).parent / "saved"
MODEL_FITS = sorted(FIXTURES.glob("*/*.jmfit"))  # a folder for each release


@pytest.fixture(scope="module")
def fits(models, data):
    table = pd.DataFrame({"y": data["outcome"], "w": data["W"][:, 2], "z": data["Z"][:, 2], "v": data["Z"][:, 3]})
    table = table.assign(
        g=[f"g{g}" for g in data["group"]], h=pd.Timestamp("2020") + pd.to_timedelta(data["other"], "D")
    )
    table.loc[3, "z"] = np.nan
    start = {"beta": jm.Fixed([0.3, 0, 0], where=[True, False, False]), "sigma": jm.Interval(1.0, 0, np.inf)}
    first = jm.mle(models.normal, start, data, weights="copies", starts=2)
    with pytest.warns(jm.IdentificationWarning):
        flat = jm.mle(models.probit, {"beta": np.zeros(4)}, data | {"X": data["X"][:, [0, 1, 2, 2]]})
    with pytest.warns(jm.ConvergenceWarning):
        unfinished = jm.mle(models.probit, {"beta": np.zeros(3)}, data, max_steps=1)
    return {
        "mle": first,
        "flat": flat,
        "unfinished": unfinished,
        "iv": jm.iv("y ~ [w ~ z + v]", table, absorb="g", cluster=["g", "h"], missing="drop"),
        "chained": jm.gmm(
            lambda p, d, q: models.linear(p, d | {"outcome": d["outcome"] / q["sigma"]}),
            {"beta": np.zeros(3)},
            data,
            weights="copies",
            inputs=first,
        ),
    }


def last_values(params):
    return sum(leaf.ravel()[-1] for leaf in params.values())


@pytest.mark.parametrize("scores", [True, False])
@pytest.mark.parametrize("name", ["mle", "flat", "unfinished", "iv", "chained"])
def test_a_loaded_fit_summarises_and_derives(fits, name, scores, tmp_path):
    fit = fits[name]
    fit.save(tmp_path / "f", scores=scores)
    loaded = jm.load(tmp_path / "f")
    assert loaded.summary() == fit.summary()
    assert (loaded.diagnostics, loaded.j_test, loaded.converged) == (fit.diagnostics, fit.j_test, fit.converged)
    for table in ("cov", "first_stage", "moments", "sensitivity"):
        assert getattr(fit, table) is None or getattr(loaded, table).equals(getattr(fit, table))
    assert_array_equal(loaded.derive(last_values).tidy(), fit.derive(last_values).tidy())
    loaded.save(tmp_path / "again", scores=scores)
    assert jm.load(tmp_path / "again").summary() == fit.summary()


def test_a_loaded_fit_tests_profiles_reclusters_and_stacks(fits, models, data, tmp_path):
    loaded = {}
    for name in ("mle", "chained", "iv"):
        fits[name].save(tmp_path / name)
        loaded[name] = jm.load(tmp_path / name)
        assert_allclose(
            loaded[name].with_cov(cluster=data["group"]).cov, fits[name].with_cov(cluster=data["group"]).cov
        )
    assert loaded["mle"].wald(last_values) == fits["mle"].wald(last_values)
    assert_allclose(*(jm.profile(models.normal, f["mle"], data, "sigma", points=0).ci_low for f in (loaded, fits)))
    assert_allclose(*(jm.stack({"a": f["mle"], "b": f["chained"]}).cov for f in (loaded, fits)), atol=1e-15)


def test_without_scores_nothing_per_row_is_stored(fits, tmp_path):
    for name, fit in fits.items():
        fit.save(tmp_path / name, scores=False)
        with zipfile.ZipFile(tmp_path / name) as archive:
            assert all(max(np.load(archive.open(m)).shape, default=0) < 10 for m in archive.namelist()[1:])
    with pytest.raises(jm.InputError, match="scores=False"):
        jm.load(tmp_path / "mle").with_cov("robust")


class Pair(NamedTuple):
    low: float
    high: float


def test_records_and_odd_keys_come_back(tmp_path):
    def loglik(p, y):
        return -((y - p["$array"].low) ** 2) - (y - p["$array"].high) ** 2 - (y - p[3][0]) ** 2

    jm.mle(loglik, {"$array": Pair(0.0, 0.0), 3: (0.0, None)}, np.arange(3.0)).save(tmp_path / "f")
    params = jm.load(tmp_path / "f").params
    assert_allclose([params["$array"].high, params[3][0]], 1)
    assert params[3][1] is None


def test_a_failed_save_leaves_the_old_file(fits, tmp_path, monkeypatch):
    fits["mle"].save(tmp_path / "f")

    def disk_full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(jm.InputError, match="No space left"):
        fits["iv"].save(tmp_path / "f")
    assert jm.load(tmp_path / "f").method == "mle" and len(list(tmp_path.iterdir())) == 1


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def test_bad_files_get_clear_errors(fits, tmp_path):
    path = tmp_path / "f"
    fits["mle"].save(path)
    whole = path.read_bytes()
    middle = whole.index(b"arrays/0.npy") + 170
    for content in (
        b"",
        b"a,b\n1,2\n",
        whole[: len(whole) // 2],
        whole[:-10],
        whole[:middle] + b"\xff" + whole[middle + 1 :],
    ):
        path.write_bytes(content)
        with pytest.raises(jm.InputError, match="truncated or damaged"):
            jm.load(path)
    path.write_bytes(whole)
    rewritten(path, lambda manifest, _: manifest.update(version=3))
    with pytest.raises(jm.InputError, match="version 3.*Upgrade jaxmatch"):
        jm.load(path)
    with pytest.raises(jm.InputError, match="cannot be opened"):
        jm.load(tmp_path / "absent")


def test_pickled_arrays_are_never_loaded(fits, tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], dtype=object))
    fits["mle"].save(tmp_path / "f")
    rewritten(
        tmp_path / "f", lambda _, members: members.update({"arrays/0.npy": (tmp_path / "objects.npy").read_bytes()})
    )
    with pytest.raises(jm.InputError, match="allow_pickle"):
        jm.load(tmp_path / "f")


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.jmfit")), ids=lambda path: path.name)
def test_the_files_of_every_format_version_open_whole(path):
    """These fits, of 60 simulated rows, were saved by the release that introduced their format."""
    fit, expected = jm.load(path), json.loads((FIXTURES / "expected.json").read_text())[path.name]
    table = fit.tidy()
    assert list(table.index) == expected["labels"] and expected["labels"][-1] in fit.summary()
    for column in ("estimate", "std_error"):
        assert_allclose(table[column], np.array(expected[column], dtype=float), rtol=1e-9)
    assert (fit.objective, fit.n_obs) == (expected["objective"], expected["n_obs"])
    assert (fit.j_test and fit.j_test.statistic) == expected["j"]
    assert_allclose(fit.derive(lambda p: p).tidy()["std_error"], table["std_error"], rtol=1e-8)
    if "reclustered" in expected:
        errors = fit.with_cov(cluster=np.arange(60) % 15).tidy()["std_error"]
        assert_allclose(errors, np.array(expected["reclustered"], dtype=float), rtol=1e-8)


def release_and_name(path):
    return f"{path.parent.name}/{path.stem}"


def as_released(path):
    return json.loads((path.parent / "expected.json").read_text())[path.stem]


def test_every_release_has_a_saved_fit_of_every_model():
    releases = {path.stem for path in FIXTURES.parents[1].glob("release/interfaces/*.json")}
    assert "0.1.0" in releases
    for release in releases:
        names = json.loads((FIXTURES.parents[1] / f"release/interfaces/{release}.json").read_text())
        models = {name.split(".")[2] for name in names if name.startswith("jaxmatch.models.")}
        assert {CASES[path.stem].source for path in MODEL_FITS if path.parent.name == release} == models


@pytest.mark.parametrize("path", MODEL_FITS, ids=release_and_name)
def test_a_released_fit_of_each_model_reports_what_it_did(path, tmp_path):
    expected = as_released(path)
    jm.load(path).save(tmp_path / "again")
    for fit in map(jm.load, (path, tmp_path / "again")):
        table = fit.tidy()
        assert list(table.index) == expected["labels"]
        for column in ("estimate", "std_error"):
            assert_allclose(table[column], np.array(expected[column], dtype=float), rtol=1e-12)
        assert [fit.converged, fit.objective, fit.n_obs] == [expected[k] for k in ("converged", "objective", "n_obs")]
        remedy = ' Use fit.with_cov(distribution="t").'  # for few clusters, which the first release did not have
        lines = str(fit.summary()).replace(remedy, "").splitlines()
        for line, released in zip(lines, expected["summary"], strict=True):
            if line != released:  # the first release let an interval pass the ends of its parameter's range
                now, before = (re.sub("-{2,}", "-", text).split() for text in (line, released))
                assert now[:-2] == before[:-2]
                for end, old in zip(now[-2:], before[-2:], strict=True):
                    assert end == old or float(end) == np.clip(float(old), 0, 1)


@pytest.mark.parametrize("path", [path for path in MODEL_FITS if CASES[path.stem].use], ids=release_and_name)
def test_a_model_computes_from_a_released_fit_what_it_did(path):
    case = CASES[path.stem]
    found = case.use(case.build(*saved_tables(path.parent, case.source)), jm.load(path))
    assert_allclose(np.ravel(found), np.array(as_released(path)["from_model"], dtype=float), rtol=1e-7)


def test_saving_again_keeps_the_mode_and_a_subclassed_constraint_is_saved(tmp_path):
    class Rate(jm.Positive):
        pass

    fit, path = jm.mle(lambda r, y: jnp.log(r) - r * y, Rate(1.0), np.arange(1.0, 4)), tmp_path / "fit"
    fit.save(path)
    path.chmod(0o600)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o600 and float(jm.load(path).params) == pytest.approx(0.5)
