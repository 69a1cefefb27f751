"""The two loops that run an optimiser.

`run_on_device` is one `lax.while_loop`, for `jit` and `vmap`. `run_in_python` takes the same steps from Python, so that
it can show progress, keep a checkpoint and stop at Ctrl-C.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.errors import Misuse
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.problem.objective import CarriedState, Objective
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.control_flow import is_traced
from jaxmatch.report.checkpoints import Checkpoint

AnyObjective = TypeVar("AnyObjective", bound=Objective)


class Stage:
    """One optimiser's run: where it resumes from, and where it reports each step."""

    def __init__(self, checkpoint: Checkpoint | None = None, name: str = "", origin: Any = None) -> None:
        """A stage that was saved on its way from another `origin` starts afresh."""
        self._checkpoint, self._name, self._origin = checkpoint, name, origin
        saved = dict(checkpoint.stages.get(name, {})) if checkpoint else {}
        began = saved.pop("began_at", origin)
        self.saved: dict[str, Any] = saved if not saved or np.allclose(began, origin, rtol=1e-6, atol=1e-9) else {}

    def stepped(self, state: Any, steps: int, count: int) -> None:
        """Note a state after `steps` steps in all, of which `count` are new."""
        if self._checkpoint is None:
            return
        numbers = {name: _on_host(x) for name, x in state._asdict().items() if not isinstance(x, Quadratic | None)}
        self._checkpoint.save(self._name, **numbers | {"steps": steps, "began_at": self._origin})
        self._checkpoint.progress.advance(count, f"objective {state.value:.10g}" if hasattr(state, "value") else "")


def _on_host(tree: Any) -> Any:
    if isinstance(tree, np.ndarray | np.generic | int | float):
        return tree
    return np.asarray(tree) if isinstance(tree, jax.Array) else [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def _restored(saved: Any, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    pairs = zip(saved if isinstance(saved, list) else [saved], leaves, strict=True)
    return jax.tree.unflatten(structure, [np.asarray(value, np.asarray(leaf).dtype)[()] for value, leaf in pairs])


def _first_state(optimizer: Optimizer, objective: Objective, point: Any) -> Any:
    state = optimizer.init(objective, point)
    if not {"point", "done"} <= set(getattr(state, "_fields", ())):
        raise Misuse(f"{type(optimizer).__name__}.init must return a named tuple with the fields `point` and `done`.")
    return state


@np.errstate(all="ignore")
def run_in_python(
    optimizer: Optimizer, objective: Objective, point: np.ndarray, stage: Stage, limit: int
) -> tuple[Any, int]:
    """Return the last state and the number of steps. A saved stage goes on exactly as it would have."""
    saved = stage.saved
    objective = replace(objective, correction=saved["correction"]) if "correction" in saved else objective
    state, steps = _first_state(optimizer, objective, saved.get("point", point)), saved.get("steps", 0)
    kept = (set(saved) & set(state._fields)) - {"point", "done"}
    state = state._replace(**{name: _restored(saved[name], getattr(state, name)) for name in kept})
    for _ in range(limit):
        if state.done or steps >= limit:
            break
        state = optimizer.step(objective, state)
        before, steps = steps, int(getattr(state, "steps", steps + 1))
        if steps > before:
            stage.stepped(state, steps, steps - before)
    return state._replace(point=np.asarray(state.point, dtype=float)), steps


def run_on_device(optimizer: Optimizer, objective: Objective, point: Array, limit: Any) -> tuple[Any, Any]:
    """Return the last state and the number of steps, as a pure JAX function of the point and the objective's arrays."""

    def keep_going(carry: tuple[Any, Any]) -> Array:
        state, calls = carry
        return jnp.logical_not(state.done) & (jnp.maximum(getattr(state, "steps", calls), calls) < limit)

    def advance(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        return optimizer.step(objective, carry[0]), carry[1] + 1

    state, calls = lax.while_loop(keep_going, advance, (_first_state(optimizer, objective, point), 0))
    return state, getattr(state, "steps", calls)


@dataclass(frozen=True, eq=False)
class SearchResult:
    """Where a search ended."""

    point: Any
    optimizer: str
    steps: Any
    tolerance: Any  # the remaining step that counts as converged
    exhausted: Any  # whether the last optimiser used all its steps
    model: Quadratic | None  # the default one at the point, if the search has it
    memory: CarriedState
    correction: Any
    met_saddle: Any = False  # whether the last optimiser saw negative curvature
    start_objectives: tuple[float, ...] = ()
    remarks: tuple[str, ...] = ()
    failure: str = ""  # what the last optimiser knows against the point

    def is_at_minimum(self, model: Quadratic) -> bool:
        """Return whether the quadratic model at the last point shows that the search has converged."""
        return bool(model.is_finite and model.remaining <= self.tolerance and not model.is_saddle)

    def resumed(self, objective: AnyObjective) -> AnyObjective:
        """Return an objective of the same function, with the inner solutions and curvature that the search found."""
        return replace(objective, memory=self.memory, correction=self.correction)


def minimize(
    objective: Objective, point: Any, chosen: Sequence[Optimizer], checkpoint: Checkpoint | None = None, name: str = ""
) -> SearchResult:
    """Run each optimiser from where the one before ended: on the device if the point is traced, and else in Python."""
    total, steps, names = 0, 0, " then ".join(optimizer._name(objective) for optimizer in chosen)
    for position, asked in enumerate(chosen):
        optimizer = asked._suited_to(objective)
        limit = optimizer.max_steps - (steps if hasattr(asked, "_shares_limit") else 0)
        if is_traced(point):
            state, steps = run_on_device(optimizer, objective, point, limit)
        else:
            stage = Stage(checkpoint, f"{name}, optimizer {position} ({type(asked).__name__})", point)
            state, steps = run_in_python(optimizer, objective, point, stage, limit)
        point, total = state.point, total + steps
        if isinstance(getattr(state, "model", None), Quadratic):
            objective = objective.near(state.model)
        if getattr(optimizer, "curvature", None) == "secant":
            objective = replace(objective, correction=state.correction)
    exhausted = steps >= limit
    tolerance, model = optimizer._converged_within(objective, exhausted), optimizer._final_model(state)
    learnt = objective.memory, objective.correction, getattr(state, "met_saddle", False)
    return SearchResult(point, names, total, tolerance, exhausted, model, *learnt)
