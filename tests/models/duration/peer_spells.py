"""Three readings of the patients in R's `mgus2`, on which we are compared with lifelines and R."""

import numpy as np
import pandas as pd


def patients(table):
    """Death by decade of age, seen from the age at diagnosis; and death within whole years since diagnosis."""
    years = np.ceil(table["futime"] / 12)
    return table.assign(
        male=1 * (table["sex"] == "M"),
        enter=table["age"] / 10,
        exit=(table["age"] + table["futime"] / 12) / 10,
        low=np.where(table["death"], years - 1, table["futime"] / 12),
        high=years.where(table["death"] == 1),
    )


def episodes(table):
    """A second row from the month in which the disease progressed."""
    progresses = (table["pstat"] == 1) & (table["ptime"] < table["futime"])
    before = table[progresses].assign(start=0, stop=table["ptime"], death=0, progressed=0)
    last = table.assign(start=table["ptime"] * progresses, stop=table["futime"], progressed=1 * progresses)
    return pd.concat([before.dropna(subset="id"), last], ignore_index=True)
