"""The part of `jaxmatch marriage` that estimates an affinity matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.cli.run import Run
from jaxmatch.frames.files import as_table


def report(
    run: Run, table: pd.DataFrame, traits: tuple[list[str], ...], standardize: bool, missing: str, options: Any
) -> None:
    """Fit the model with the `options` of its `fit`, and show the matrix, its indices and the test of its rank."""
    from jaxmatch.models import marriage

    table = as_table(table, options["weights"], options["cluster"])
    model = marriage.Affinity(table, *traits, standardize=standardize, missing=missing)
    fit = model.fit(**options, weight_kind=None if options["weights"] is None else "sampling")
    if not run.report(fit):
        return
    matrix, indices = model.matrix(fit), model.saliency(fit)
    run.table("affinity", matrix, "The affinity matrix, with the men's traits in rows")
    run.table("saliency", indices.tidy())
    first = {name: np.asarray(x)[..., :3] for name, x in indices.params.items()}
    rows = np.vstack([first["share"], first["men"], first["women"]])
    shown = pd.DataFrame(rows, ["share of the surplus", *matrix.index, *matrix.columns])
    run.table("indices", shown.rename(columns=lambda k: f"index {k + 1}"), "The first indices of attraction")
    run.table("rank_test", model.rank_test(fit), "Tests of the matrix's rank against any higher one")
    run.figure("affinity", lambda: marriage.plot_affinity(model, fit))
