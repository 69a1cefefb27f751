"""The automobile, nested cereal and minivan problems of PyBLP's tutorials, on its own tables."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

CARS = "1 + hpwt + air + mpd + space", "1 + prices + hpwt + air + mpd + space", "0 + I(1 / income)"
CAR_COSTS = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
CAR_START = np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056]), np.c_[[0, -43.501, 0, 0, 0, 0]]

_TRAITS = "hpwt + space + air + mpd + fwd + mi + sw + su + pv"
_INCOMES = "I(low / income) + I(mid / income) + I(high / income)"
VANS = (
    f"1 + {_TRAITS} + pgnp + trend + trend2",
    f"1 + I(-prices) + {_TRAITS}",
    f"1 + {_INCOMES} + I(log(fs) * fv) + age + fs + mid + high",
)
VAN_COSTS = "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend + jp + eu + trend:jp + trend:eu + log(q)"
VAN_START = np.diag([3.23, 0, 4.43, 0.46, 0.01, 2.58, 4.42, 0, 0, 0, 0]), np.zeros((11, 9))
VAN_START[1][1, 1:4], VAN_START[1][7:, 4] = (7.52, 31.13, 34.49), (0.57, 0.28, 0.31, 0.42)


def tables(study, names=("products", "agents")):
    folder = Path(find_spec("pyblp").origin).parent / "data"
    return [pd.read_csv(folder / f"{study}_{name}.csv") for name in names]


def automobiles(products, agents):
    from jaxmatch.models import demand

    model = demand.RandomCoefficients(products, agents, *CARS, supply=CAR_COSTS, log_costs=True, cost_floor=0.001)
    return model, model.fit(*CAR_START, cluster="clustering_ids", initial_update=True)


def minivans(products, agents, values):
    from jaxmatch.models import demand

    functions = {
        f"E[{trait} | {kind}]": demand.demographic_mean(trait, kind)
        for kind in ("mi", "sw", "su", "pv")
        for trait in ("age", "fs")
    }
    functions |= {f"E[new | {group}]": demand.purchase_share(among=group) for group in ("mid", "high")}
    survey = demand.MicroMoments(29_125, {name: (value, functions[name]) for name, value in values.to_numpy()})
    model = demand.RandomCoefficients(products, agents, *VANS, supply=VAN_COSTS, log_costs=True)
    return model, model.fit(*VAN_START, micro=survey, cluster="clustering_ids")
