"""The policies of `jaxmatch ranking`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import pandas as pd

from jaxmatch.cli import options as shared
from jaxmatch.cli.run import Run
from jaxmatch.errors import InputError, check_choice

ROLES = ("group", "period", "leaves", "days_of_care", "capacity", "income_based", "points", "enrolled", "share")
_FEEDBACK = {"enrolled": "enrolled", "share": "share_disadvantaged"}  # the usual columns


def _setting(name: str, text: str) -> Any:
    from jaxmatch.models import ranking

    if name == "prices" and text == "progressive":
        return ranking.progressive_prices()
    if name in ("prices", "quota", "more_capacity"):
        return shared.settings(f"a policy's {name}", [f"{name}={text}"])[name]
    return text.split("+") if name == "averaged" else text


def scenarios(texts: list[str]) -> dict[str, Any]:
    """Return scenarios by name, from options written `name:quota=0.3,mechanism=kda`."""
    from jaxmatch.models import ranking

    found = {}
    for name, _, rules in (text.partition(":") for text in texts):
        parts = [rule.partition("=") for rule in shared.names(rules)]
        if not name or "=" in name or name in found or not all(value for _, _, value in parts):
            raise InputError('Give each --policy its own name, and then its settings, as in "quota:quota=0.3".')
        settings = {key.strip().replace("-", "_"): value.strip() for key, _, value in parts}
        for key in settings:
            check_choice("A policy's setting", key, tuple(own.name for own in fields(ranking.Scenario)))
        found[name] = ranking.Scenario(**{key: _setting(key, value) for key, value in settings.items()})
    return found


def city(models: Mapping[str, Any], others: Any, read: list[str], columns: dict[str, Any], **options: Any) -> Any:
    """Return the city in which policies are simulated.

    `read` lists the columns that utility uses. If those include a nursery's enrolment or its favoured group's share,
    the simulation feeds its own values of them back into utility.
    """
    from jaxmatch.models import ranking

    feedback: dict[str, Any] = {role: name if name in read else None for role, name in _FEEDBACK.items()}
    return ranking.City(models, others, **feedback | columns, **options)


def report(run: Run, outcomes: Any) -> None:
    from jaxmatch.models import ranking

    run.table("policies", outcomes.table, "Outcomes by policy")
    run.table("policy_changes", outcomes.change, "Changes from the first policy")
    if outcomes.ci_low is not None:
        ends = {name: getattr(outcomes, name) for name in ("ci_low", "ci_high", "change_low", "change_high")}
        run.table("policy_intervals", pd.concat(ends, axis=1).stack(future_stack=True))
    run.figure("segregation", partial(ranking.plot_segregation, outcomes))
