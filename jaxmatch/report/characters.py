"""Characters that no format can show."""

from __future__ import annotations

import re

CONTROL = re.compile("[\\x00-\\x1f\\x7f-\\x9f\\ud800-\\udfff\\ufffe\\uffff]")


def printable(text: str) -> str:
    r"""Return text on one line, with tabs and line ends as spaces and other control characters spelt out, as `\x1b`."""
    return CONTROL.sub(lambda found: " " if found[0] in "\t\r\n" else ascii(found[0])[1:-1], text)
