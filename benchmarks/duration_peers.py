"""Prints the peers' Weibull fits with late entry, intervals and changing covariates, which the tests hold us to.

python benchmarks/duration_peers.py

Each list has the log-likelihood, the coefficients in accelerated time, the log shape, and then their errors.
"""

from __future__ import annotations

import subprocess
import sys

import numpy as np
import pandas as pd
from common import DATA, ROOT, install_from_conda_forge, peer_folder, peer_python

sys.path.append(str(ROOT / "tests" / "models" / "duration"))
from peer_spells import episodes, patients

INTERVALS = """
library(survival)
table <- read.csv(file("stdin"))
table$low[table$low == 0] <- NA
fit <- survreg(Surv(low, high, type = "interval2") ~ age + male, table, control = list(rel.tolerance = 1e-14))
cat(sprintf("%.10g", c(fit$loglik[2], coef(fit), -log(fit$scale), sqrt(diag(vcov(fit))))), sep = ", ")
"""


def by_lifelines(table: pd.DataFrame, covariates: list[str], entry: str, time: str) -> list[float]:
    from lifelines import WeibullAFTFitter

    fitter = WeibullAFTFitter()
    fitter._scipy_fit_method, fitter._scipy_fit_options = "BFGS", {"gtol": 1e-9}  # its default stops near 1e-4
    fitter.fit(table[[*covariates, entry, time, "death"]], time, "death", entry_col=entry)
    found = fitter.summary.loc[[("lambda_", name) for name in ("Intercept", *covariates)] + [("rho_", "Intercept")]]
    return [float(f"{x:.10g}") for x in np.r_[fitter.log_likelihood_, found["coef"], found["se(coef)"]]]


def main() -> None:
    table = pd.read_csv(DATA / "mgus2.csv")
    if sys.argv[1:] == ["--lifelines"]:
        print("ENTRY =", by_lifelines(patients(table), ["male"], "enter", "exit"))
        print("CHANGING =", by_lifelines(episodes(table), ["age", "progressed"], "start", "stop"))
        return
    subprocess.run([peer_python("lifelines", "lifelines==0.30.0"), "-W", "ignore", __file__, "--lifelines"], check=True)
    if not install_from_conda_forge("survreg", "r-base", "r-survival"):
        raise SystemExit("Installing R needs micromamba.")
    command = [peer_folder("survreg") / "bin" / "Rscript", "-e", INTERVALS.strip().replace("\n", "; ")]
    print(f"INTERVALS = [{subprocess.check_output(command, input=patients(table).to_csv(), text=True)}]")


if __name__ == "__main__":
    main()
