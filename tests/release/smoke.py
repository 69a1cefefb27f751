"""A short run through every dependency, for `make test-minimum`. It needs no development package, not even pytest."""

import importlib
import pkgutil
import re
import subprocess
import sys
import tempfile
from importlib.metadata import requires, version
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyreadstat
from numpy.testing import assert_allclose

import jaxmatch as jm

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=60).round(3), "town": ["Ayr", "Bath", "Cork"] * 20})
TABLE["y"] = (1 + 2 * TABLE["x"] + (TABLE["town"] == "Bath") + RNG.normal(size=60)).round(3)
MATRIX = np.column_stack([np.ones(60), TABLE["x"], TABLE["town"] == "Bath", TABLE["town"] == "Cork"])
LEAST_SQUARES = np.linalg.lstsq(MATRIX, TABLE["y"])[0]


def every_dependency_is_at_its_floor(_):
    def numbers(text):
        return re.sub(r"(\.0)*(\.post\d+)?$", "", text)

    for requirement in requires("jaxmatch"):
        if ";" not in requirement:
            name, floor = re.fullmatch(r"([\w-]+).*>=([\d.]+).*", requirement).groups()
            assert numbers(version(name)) == numbers(floor), (
                f"{requirement} is declared, but the lowest version that installs is {version(name)}. Raise the floor."
            )


def every_module_imports(_):
    for module in pkgutil.walk_packages(jm.__path__, "jaxmatch."):
        if module.name != "jaxmatch.__main__":
            importlib.import_module(module.name)


def every_format_is_read(folder):
    TABLE.to_csv(folder / "table.csv", index=False)
    TABLE.to_csv(folder / "table.csv.gz", index=False, sep=";", decimal=",")
    TABLE.to_excel(folder / "table.xlsx", index=False)
    TABLE.to_parquet(folder / "table.parquet")
    TABLE.to_stata(folder / "table.dta", write_index=False)
    pyreadstat.write_sav(TABLE, str(folder / "table.sav"))
    for path in folder.glob("table.*"):
        found = jm.read_table(path)
        assert list(found) == list(TABLE) and list(found["town"]) == list(TABLE["town"]), path.name
        assert_allclose(found[["x", "y"]], TABLE[["x", "y"]], rtol=1e-14, err_msg=path.name)


def a_fixed_point_has_a_hessian(_):
    """The solution is x = 1 / (1 - a), whose second derivative is 2 / (1 - a)^3."""
    found = jax.hessian(lambda a: jm.fixed_point(lambda x, a: a * x + 1, jnp.zeros(2), a).value[0])(0.5)
    assert_allclose(found, 16, rtol=1e-8)


def a_formula_is_fitted_and_reported(folder):
    import pyarrow

    for table in (TABLE, pyarrow.Table.from_pandas(TABLE)):
        fit = jm.iv("y ~ x + C(town)", table)
        assert_allclose(np.sort(fit.tidy()["estimate"]), np.sort(LEAST_SQUARES), rtol=1e-9)
    assert_allclose(np.sort(jm.design("x + C(town)", TABLE).apply(TABLE[1:2])[0]), np.sort(MATRIX[1]))
    fit.save(folder / "fit.jmfit")
    assert jm.load(folder / "fit.jmfit").summary() == fit.summary()
    jm.compare({"OLS": fit}).save(folder / "fits.tex")
    jm.plot_coefficients({"OLS": fit}).savefig(folder / "fits.png")


def every_optimiser_finds_least_squares(_):
    def loglik(beta, data):
        return -((data["y"] - data["X"] @ beta) ** 2) / 2

    for optimizer in (jm.TrustRegion(), jm.LBFGS(), jm.LBFGSB(), jm.Adam()):
        fit = jm.mle(loglik, np.zeros(4), {"y": TABLE["y"].to_numpy(), "X": MATRIX}, optimizer=optimizer)
        assert fit.converged, optimizer
        assert_allclose(fit.params, LEAST_SQUARES, atol=1e-3)


def the_commands_run(folder):
    def output(*words):
        command = [sys.executable, "-m", "jaxmatch", *words]
        return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout

    assert "simulated" in output("demo") and "true values" in output("demo", "dynamic")
    assert "--formula" in output("duration", "--help")
    output("duration", "--example", ".")
    output("duration", "spells.csv", "--hazard", "weibull", "--out", "results")
    assert list(folder.glob("results/incidence.*"))


CHECKS = [
    every_dependency_is_at_its_floor,
    every_module_imports,
    every_format_is_read,
    a_fixed_point_has_a_hessian,
    a_formula_is_fitted_and_reported,
    every_optimiser_finds_least_squares,
    the_commands_run,
]

if __name__ == "__main__":
    import traceback

    failures = 0
    for check in CHECKS:
        print(check.__name__, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            try:
                check(Path(scratch))
            except Exception:
                traceback.print_exc()
                failures += 1
    print(f"{len(CHECKS) - failures} passed, {failures} failed")
    sys.exit(failures > 0)
