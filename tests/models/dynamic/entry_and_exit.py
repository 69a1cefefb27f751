"""Firms that enter and leave markets of two unobserved types, as in Arcidiacono and Miller (2011)."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmatch.models import dynamic

STATES = pd.MultiIndex.from_product([range(1, 6), ["out", "in"]], names=["size", "status"])
SIZE, IS_OUT = STATES.codes[0] + 1.0, STATES.get_level_values("status") == "out"
GROWTH = 0.6 * np.eye(5) + 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1)) + np.diag([0.2, 0, 0, 0, 0.2])
TRANSITION = np.stack([np.kron(GROWTH, np.eye(2)[[action, action]]) for action in range(2)])
FREQUENCIES = dynamic.Frequencies({"size": ["size"], "status": ["action"]})
TRUTH = {"profit": np.array([-1.8, -0.6]), "slope": 0.4, "entry": 2.0, "type_shares": np.array([0.6, 0.4])}
START = {"profit": np.array([-1.0, 0.0]), "slope": 0.1, "entry": 1.0}


def utility(p):
    active = p["profit"][:, None] + (p["slope"] * SIZE - p["entry"] * IS_OUT)[None]
    return jnp.stack([0 * active, active], axis=-1)


def simulate(seed, markets=1000, periods=15):
    """Each market is first seen in a draw from its type's long run."""
    rng, parts = np.random.default_rng(seed), []
    for number, count in enumerate(rng.multinomial(markets, TRUTH["type_shares"])):
        policy = dynamic.solve(utility(TRUTH)[number], TRANSITION, 0.9).choice_probability
        first = rng.choice(10, count, p=np.asarray(dynamic.stationary_distribution(policy, TRANSITION)).sum(axis=1))
        own = {"units": count, "periods": periods, "first_state": first, "seed": int(rng.integers(2**31))}
        part = dynamic.simulate_panel(policy, TRANSITION, **own)
        parts.append(part.assign(unit=part["unit"] + number * markets, type=number))
    panel = pd.concat(parts, ignore_index=True)
    return panel.join(STATES[panel["state"]].to_frame(index=False)).drop(columns="state")


def model(panel, transition=FREQUENCIES, type_shares="stationary"):
    options = {"state": ["size", "status"], "states": STATES, "types": 2, "type_shares": type_shares}
    return dynamic.DynamicChoice(panel, utility, transition, 0.9, **options)
