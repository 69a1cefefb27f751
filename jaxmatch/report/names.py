"""Readable names for labels such as `beta[sex[T.M], death]`, for tables and plots."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.report.latex import Latex, as_label, joined

_NAME = r"[^\W\d][\w.]*"
_TERM = re.compile(rf"{_NAME}(\(.*\))?(\[.*\])?")
_POSITIONS = re.compile(r"\d+(, \d+)*")


def _split(text: str, separator: str) -> list[str]:
    """Split outside brackets. All kinds of bracket count alike, since a level may be an interval such as `(0, 5]`."""
    parts, depth, first = [], 0, 0
    for at, char in enumerate(text):
        depth += (char in "([{") - (char in ")]}")
        if depth == 0 and text.startswith(separator, at):
            parts.append(text[first:at])
            first = at + len(separator)
    return [*parts, text[first:]]


def _subscripted(text: str) -> tuple[str, str] | None:
    """Return `name` and `entry` from `name[entry]`, or None for text of any other form."""
    depth = 0
    for at in reversed(range(len(text) if text.endswith("]") else 0)):
        depth += (text[at] in ")]}") - (text[at] in "([{")
        if depth == 0:
            return (text[:at], text[at + 1 : -1]) if at and text[at] == "[" else None
    return None


def _factor(text: str, is_entry: bool) -> str:
    """Write a dummy as `sex = M`. A column of a spline, or of a contrast that is no dummy, is left as it is."""
    if power := re.fullmatch(rf"I\(({_NAME}) ?\*\* ?([23])\)", text):
        return power[1] + "²³"[int(power[2]) - 2]
    name, level = _subscripted(text) or ("", "")
    arguments = _split(name[2:-1], ", ") if re.fullmatch(r"C\(.*\)", name) else []
    if level.startswith("T."):
        return f"{arguments[0] if arguments else name} = {level[2:]}"
    if len(arguments) == 1:
        return f"{arguments[0]} = {level}"
    if is_entry and re.fullmatch(_NAME, name) and not _POSITIONS.fullmatch(level):
        return f"{name} = {level}"
    return text


def _term(text: str, is_entry: bool) -> str:
    factors = _split(text, ":")
    if len(factors) > 1 and all(map(_TERM.fullmatch, factors)):
        return " \N{MULTIPLICATION SIGN} ".join(_factor(factor, True) for factor in factors)
    return _factor(text, is_entry)


def _entry(text: str) -> str:
    """Return what follows an array's name, for the text between its brackets."""
    if _POSITIONS.fullmatch(text):
        return f"[{text}]"
    return ": " + ", ".join(_term(part, True) for part in _split(text, ", "))


def readable(label: str) -> str:
    """Return a label without the syntax of formulas and arrays, as `beta: sex = M, death`."""
    if (term := _term(label, False)) != label:
        return term
    name, entry = _subscripted(label) or ("", "")
    if not re.fullmatch(r"[^\[\]()]+", name) or _POSITIONS.fullmatch(entry):
        return label
    return re.sub(r"(?<=[^\W_])_(?=[^\W_])", " ", name) + _entry(entry)


def default_names(labels: Iterable[str], exact: bool = False) -> dict[str, str]:
    """Return a different name for each label. Labels that would read alike keep their exact form."""
    names = {label: label if exact else readable(label) for label in labels}
    while True:
        counts = Counter(names.values())
        alike = [label for label, name in names.items() if counts[name] > 1 and name != label]
        if not alike:
            return names
        names |= {label: label for label in alike}


def is_within(label: str, name: str) -> bool:
    """Whether `name` is this label, or the array or branch that holds it."""
    return label == name or label.startswith((f"{name}[", f"{name}."))


def as_renaming(rename: Any) -> dict[str, str]:
    """Return the user's `rename` as a dict of texts."""
    if rename is not None and not hasattr(rename, "items"):
        raise InputError('rename must be a dict from labels to the text to show, such as {"beta[educ]": "Schooling"}.')
    return {} if rename is None else {str(label): as_label(name) for label, name in rename.items()}


def check_renaming(rename: Mapping[str, str], known: Iterable[str], whole: bool = False) -> None:
    """Refuse to rename what is not there, since a misspelt name would otherwise do nothing.

    Unless `whole` is set, the name of an array or a branch counts too.
    """
    known = list(known)
    for name in rename:
        if not (name in known or (not whole and any(is_within(label, name) for label in known))):
            raise InputError(
                f"rename has {name!r}, which is not among the names here.{suggestion(name, known)} There are "
                f"{listing(known, 12)}."
            )


def shown_names(labels: Iterable[str], rename: Mapping[str, str], exact: bool = False) -> dict[str, str]:
    """Return the text to show for each label. A key of `rename` is a label, or the name of an array or a branch."""
    defaults = default_names(labels, exact)

    def shown(label: str) -> str:
        if label in rename:
            name = rename[label]  # a label renamed to another label gets that label's readable name
            return name if isinstance(name, Latex) or name in rename else defaults.get(name, name)
        holder = max((name for name in rename if is_within(label, name)), key=len, default=None)
        if holder is None:
            return defaults[label]
        rest = label[len(holder) :]
        if defaults[label] != label and rest.startswith("[") and rest.endswith("]"):
            rest = f" = {rest[3:-1]}" if rest.startswith("[T.") else _entry(rest[1:-1])
        return joined(rename[holder], rest)

    return {label: shown(label) for label in defaults}
