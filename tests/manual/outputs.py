"""Compares the output that the manual shows with the output that the code gives.

Words must be equal, and so must whole numbers. A decimal may differ by one in its last digit, or by one part in ten
thousand, since processors round differently. For the same reason, the numbers in a search's report are not compared.
"""

import difflib
import re
from decimal import Decimal

NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
SEARCH_REPORT = re.compile(r"\d+ steps?, gradient .*(?:\n  \S.*)?")  # with the line that it may run on to


def tokens(text):
    """The numbers, words and signs of a text. A table's rule is one token, whatever its length."""
    text = re.sub(r"-{4,}", "~", SEARCH_REPORT.sub("", text))
    return re.findall(rf"{NUMBER}|[^\W\d]\w*|\S", text)


def same_token(shown, printed):
    if shown == printed:
        return True
    if not (re.fullmatch(NUMBER, shown) and re.fullmatch(NUMBER, printed)):
        return False
    first, second = (Decimal(number.replace(",", "")) for number in (shown, printed))
    place = min(first.as_tuple().exponent, second.as_tuple().exponent)
    last_digit = Decimal(10) ** place if place else 0
    return abs(first - second) <= max(last_digit, abs(first) / 10_000 if place else 0, Decimal("1e-9"))


def same_tokens(shown, printed):
    return len(shown) == len(printed) and all(map(same_token, shown, printed))


def is_same(shown, printed):
    return same_tokens(tokens(shown), tokens(printed))


def is_excerpt(shown, printed):
    """Whether `shown` is all of the output or an unbroken part of it. An empty text is no excerpt."""
    part, whole = tokens(shown), tokens(printed)
    return bool(part) and any(same_tokens(part, whole[at : at + len(part)]) for at in range(len(whole)))


def has_content(figure):
    """Whether anything is drawn in a matplotlib figure."""
    return any(axes.has_data() for axes in figure.axes)


def difference(shown, printed):
    lines = difflib.unified_diff(shown.splitlines(), printed.splitlines(), "shown", "printed", lineterm="", n=1)
    return "\n".join(lines)
