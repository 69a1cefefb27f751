"""Stata and SPSS files, whose numbers may carry value labels and date formats."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from jaxmatch.errors import listing, warn
from jaxmatch.frames.reading.options import ReadOptions
from jaxmatch.frames.value_labels import labelled_categorical

_NUMBER = re.compile(r"[-+]?(?:0|[1-9]\d*)(?:\.\d+)?")  # a label with a leading zero is a code, and counts as a word
_NO_ANSWER = re.compile(
    r"refus|missing|n.t know|not know|unknown|no (?:answer|response|data)|non.?response|inapp|skip|declin|keine angabe"
    r"|not (?:appl|asked|stated|ascert|report|avail|answer|in univ)|^(?:n/?a|dk|niu)\b",
    re.IGNORECASE,
)
_MONTHS = {"m": 1, "q": 3, "h": 6}  # in each of Stata's periods


def read_stata(file: Path, path: Path, options: ReadOptions) -> pd.DataFrame:
    """Return the table in a `.dta` file, which messages call `path`. Values such as `.a` are missing."""
    table = pd.read_stata(file, convert_categoricals=False, convert_dates=False)
    try:
        described = _read(pyreadstat.read_dta, file, metadataonly=True, encoding=options.encoding)[1]
    except ValueError:  # labels that were carried over from an older Stata; pandas falls back in the same way
        described = _read(pyreadstat.read_dta, file, metadataonly=True, encoding="latin1")[1]
    names = dict(zip(described.column_names, table.columns, strict=True))
    for name, style in described.original_variable_types.items():
        found = re.match(r"%-?(?:t([cCdwmqh])|d)", style or "")  # a year, %ty, is stored as itself
        if found and table[names[name]].dtype.kind in "if":
            table[names[name]] = _stata_dates(table[names[name]].to_numpy(float), found[1] or "d")
    labels = {names[name]: given for name, given in described.variable_value_labels.items()}
    return _with_labels(table, labels, path, options)


def read_spss(file: Path, path: Path, options: ReadOptions) -> pd.DataFrame:
    """Return the table in a `.sav` file, which messages call `path`. User-missing values are missing."""
    table, described = _read(pyreadstat.read_sav, file, dates_as_pandas_datetime=True, encoding=options.encoding)
    for name in table.columns[table.dtypes == np.float64]:  # SPSS stores every number as a float
        if ((table[name] == table[name].round()) & (table[name].abs() < 2**53)).all():
            table[name] = table[name].astype(np.int64)
    return _with_labels(table, described.variable_value_labels, path, options)


def _read(reader: Any, file: Path, **arguments: Any) -> Any:
    try:
        return reader(str(file), **arguments)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(str(error)) from None


def _stata_dates(values: np.ndarray, period: str) -> np.ndarray:
    """Return the first moment of each period, which Stata counts from the start of 1960."""
    is_missing = np.isnan(values)
    counts = np.floor(np.where(is_missing, 0, values)).astype(np.int64)
    if period in "cC":
        dates = np.datetime64("1960", "ms") + counts.astype("m8[ms]")
    elif period == "d":
        dates = np.datetime64("1960", "D") + counts.astype("m8[D]")
    elif period == "w":  # every year has 52 weeks
        years = np.datetime64("1960", "Y") + (counts // 52).astype("m8[Y]")
        dates = years.astype("M8[D]") + (7 * (counts % 52)).astype("m8[D]")
    else:
        dates = np.datetime64("1960", "M") + (counts * _MONTHS[period]).astype("m8[M]")
    dates = dates.astype("M8[ms]" if period in "cC" else "M8[s]")
    dates[is_missing] = "NaT"
    return dates


def _with_labels(
    table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], path: Path, options: ReadOptions
) -> pd.DataFrame:
    """Return the table in which each variable that has a word for every value is a Categorical."""
    no_answers, gaps, recoded = dict[str, tuple[Any, str]](), list[str](), list[str]()
    for name, given in labels.items():
        if table[name].dtype.kind not in "if":
            continue
        texts = {code: str(label).strip() for code, label in given.items() if not isinstance(code, str)}
        declared = options.missing_numbers(name)
        declared += [code for code, label in texts.items() if label and label in options.missing_texts(name)]
        if (is_missing := table[name].isin(declared)).any():
            table[name] = table[name].astype(float).mask(is_missing)
        values = np.sort(table[name].dropna().unique()).tolist()
        used = {int(code): texts[code] for code in values if code in texts and code == int(code)}
        used |= {code: texts[code] for code in values if code in texts and code != int(code)}
        words = {code: label for code, label in used.items() if label and not _NUMBER.fullmatch(label)}
        is_category = len(used) == len(values) and 2 * len(words) > sum(map(bool, used.values()))
        if suspects := [x for x in words.items() if _means_no_answer(*x, values, is_category)]:
            no_answers[name] = suspects[0]
        if not options.value_labels:
            continue
        if is_category:
            table[name] = labelled_categorical(table[name].to_numpy(float), _distinct(used))
        elif any(_NUMBER.fullmatch(label) and float(label) != code for code, label in used.items()):
            recoded.append(name)
        elif len(words) - len(suspects) > max(len(values) / 2, 1):
            gaps.append(name)
    if no_answers:
        name, (code, label) = next(iter(no_answers.items()))
        shown = listing(f"{column!r} has {x} ({text})" for column, (x, text) in no_answers.items())
        warn(
            f"In {path}, {shown}. Such codes were read as data. If {label!r} means a missing value, pass "
            f"na_values={{{name!r}: {code}}} to jm.read_table, or --na-values {name}={code} in a command."
        )
    remedy = "Write C(column) in a formula for categories, or pass value_labels=False to accept the numbers."
    if gaps:
        warn(
            f"In {path}, some values of {listing(map(repr, gaps))} have no label, so all were read as numbers. {remedy}"
        )
    if recoded:
        warn(
            f"In {path}, the labels of {listing(map(repr, recoded))} are other numbers than their codes, as after "
            f"Stata's encode. The codes were read. If the labels are the values, decode and destring them. {remedy}"
        )
    return table


def _means_no_answer(code: float, label: str, values: list[float], is_category: bool) -> bool:
    """Return whether a labelled code looks like a survey's mark for a missing value, such as 99 "Refused"."""
    is_usual = code < 0 or bool(re.fullmatch(r"9*[6-9]|8{2,}|7{2,}", str(code)))
    if _NO_ANSWER.search(label):
        return is_usual or not is_category
    if is_category or re.search(r"\d", label):  # "99 or more" is a top code
        return False
    return (is_usual and code > 90) or (code < 0 and sum(value < 0 for value in values) < min(len(values) / 4, 10))


def _distinct(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Return the labels that are not empty, with its code beside each one that several codes share."""
    counts = Counter(labels.values())
    return {code: label if counts[label] == 1 else f"{label} ({code})" for code, label in labels.items() if label}
