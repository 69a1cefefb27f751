"""The tables from which a `Families` model was built, and the matching of weights and clusters to their rows."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames import formulas, sampling
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.identifiers import by_identifier
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import ParameterLabels, fitted_weights


@dataclass(frozen=True, eq=False)
class FamilyTables:
    """The tables as given, with the mask of the families that are used, and the position of each test's family."""

    families: pd.DataFrame
    kept: np.ndarray
    tests: pd.DataFrame  # only the tests that are used
    owner: np.ndarray
    columns: dict[str, str]
    designs: dict[str, formulas.Design]
    labels: ParameterLabels  # with the default starting values
    remarks: tuple[str, ...]

    def traits(self) -> dict[str, dict[str, np.ndarray]]:
        """Return each formula's columns that vary among families, for use in the paper's moments.

        A standardised covariate is returned in the table's own units, as the paper's moments have it.
        """
        used, found = self.families[self.kept], {}
        for parameter, design in self.designs.items():
            found[parameter] = own = dict[str, np.ndarray]()
            for name, column in zip(design.names, design.matrix.T, strict=True):
                inner = re.sub(r"^(?:scale|center|standardize)\((\w+)\)$", r"\1", name)
                if np.ptp(column):
                    own |= {inner: numbers(used, inner)} if inner != name and inner in used else {name: column}
        return found

    def rows(self, weights: Any, weight_kind: str | None, cluster: Any = None, sample: str = "") -> Rows:
        """Return the weights and clusters of the families used.

        A Series may have the index of the table of families, or be indexed by the families' labels.
        """
        weights, cluster = (
            by_identifier(option, values, self.families, self.columns["family"])
            for option, values in {"weights": weights, "cluster": cluster}.items()
        )
        return sampling.rows_kept(self.families, self.kept, weights, weight_kind, cluster, sample)

    def weights(self, fit: Any, given: Any = None) -> np.ndarray:
        """Return the weight of each family used: the `given` weights, or else the fit's.

        If the given weights are a mask of zeros and ones, the fit's weights apply to the families that it selects.
        """
        if given is None:
            return fitted_weights(fit, self.families.index, self.kept)
        found = self.rows(given, "sampling").multipliers
        return found * self.weights(fit) if np.isin(found, (0, 1)).all() else found
