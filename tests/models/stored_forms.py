"""The ways in which files store a column, and a quick fit with given labels, for the tests of each model's input."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
from jax.flatten_util import ravel_pytree

import jaxmatch as jm
from jaxmatch.frames.value_labels import labelled_categorical


def labelled(column):
    """A column of whole numbers as Stata's fully labelled variables are read."""
    labels = {int(code): f"label {code:.0f}" for code in column.dropna().unique()}
    return pd.Series(labelled_categorical(column, labels), column.index, name=column.name)


def narrow(column):
    return column.astype("float32") if column.hasnans else pd.to_numeric(column, downcast="integer")


FORMS = {
    "labelled": labelled,
    "categorical": lambda column: column.astype("category"),
    "nullable": lambda column: column.astype("Int64"),
    "narrow": narrow,
}


def stored(table, form, *columns):
    return table.assign(**{name: FORMS[form](table[name]) for name in columns})


def other_tables(table, folder, name):
    """A table in Arrow and as the path of a file."""
    table.to_parquet(folder / f"{name}.parquet")
    return pa.Table.from_pandas(table, preserve_index=False), folder / f"{name}.parquet"


def assert_same_arrays(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), rtol=1e-12, atol=1e-12)


def _means(params, rows):
    return -jnp.sum((rows - ravel_pytree(params)[0][None]) ** 2, axis=1) * 1e4


def fit_at(params):
    """A fit whose estimates and labels are those of a dict of Series and DataFrames, with small errors."""
    centre = np.asarray(ravel_pytree(jax.tree.map(lambda x: np.asarray(x, float), params))[0])
    noise = np.random.default_rng(0).normal(size=(100, len(centre))) / 100
    return jm.mle(_means, params, centre + np.vstack([noise, -noise]))
