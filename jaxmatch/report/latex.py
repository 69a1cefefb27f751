"""Text for LaTeX: escaping what is plain, and passing on what the user marks as LaTeX."""

from __future__ import annotations

import re

from jaxmatch.errors import InputError
from jaxmatch.report.characters import printable

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho varsigma sigma tau "
_GREEK += "upsilon phi chi psi omega"
_LETTERS = {name: chr(0x3B1 + k) for k, name in enumerate(_GREEK.split()) if name != "omicron"}
_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")
_SYMBOLS = _LETTERS | {name: _LETTERS[name.lower()].upper() for name in _CAPITALS}
_SYMBOLS |= {"times": "\N{MULTIPLICATION SIGN}", "leq": "≤", "geq": "≥", "neq": "≠", "pm": "±", "infty": "∞"}

_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # a row that starts with [ or * would be read as an option of the line break before it
    "]": "{]}",
    "*": "{*}",
    "²": "$^2$",
    "³": "$^3$",
}
_ESCAPES |= {char: f"$\\{name}$" for name, char in _SYMBOLS.items()}  # pdfLaTeX stops at a Greek letter in text

_PLAIN = _SYMBOLS | {f"var{name}": _LETTERS[name] for name in ("epsilon", "theta", "rho", "phi")}
_PLAIN |= {"le": "≤", "ge": "≥", "ne": "≠", "cdot": "·", "quad": " ", "qquad": " ", "left": "", "right": ""}
_PLAIN |= {",": " ", ";": " ", ":": " ", "\\": " ", "!": "", "(": "", ")": ""}
_STYLE = re.compile(r"\\(?:text(?:bf|it|rm|sc|sf|tt)?|math(?:bf|it|rm|sf|cal|bb)|emph|boldsymbol|operatorname)\b\s*")
_ACCENT = re.compile(r"\\(?:wide)?(hat|bar|tilde)\b\s*(?:\{([^{}]*)\}|(\\[A-Za-z]+|\w))")
_FRACTION = re.compile(r"\\frac\{([^{}]*)\}\{([^{}]*)\}")


class Latex(str):
    r"""Text that is marked as LaTeX, so that a table passes it through and does not escape it.

    It can be a row's name, a column's heading, a cell, a caption or a note, and a label in a plot.

    Args:
        source: The LaTeX, with mathematics between dollar signs.
        plain: What text, Markdown, HTML and Excel show. The default is the source without its markup.

    Attributes:
        plain: The text for formats other than LaTeX.

    Examples:
        >>> jm.Latex(r"Discount factor, $\beta$").plain
        'Discount factor, β'
        >>> jm.Latex(r"$\sigma_{\nu}$", plain="Spread of tastes").plain
        'Spread of tastes'
    """

    plain: str

    def __new__(cls, source: str, plain: str | None = None) -> Latex:
        if not (isinstance(source, str) and isinstance(plain, str | None)):
            raise InputError(r'jm.Latex takes text, as in jm.Latex(r"$\beta$", plain="beta").')
        if re.search("[\a\b\f\r\t\v]", source):
            raise InputError(
                f"{str(source)!r} has a control character, which Python makes of the \\b in \\beta or the \\t in "
                r'\theta. Put r before the quotes, as in jm.Latex(r"$\beta$").'
            )
        text = super().__new__(cls, source)
        text.plain = _without_markup(source) if plain is None else plain
        return text


def _without_markup(source: str) -> str:
    def grouped(part: str) -> str:
        return part if re.fullmatch(r"\\?\w+|\*+", part) else f"({part})"

    def token(found: re.Match[str]) -> str:
        command = found[1]
        if command is None:
            return " " if found[0] == "~" else ""
        return _PLAIN.get(command, f" {command} " if len(command) > 1 else command)

    text = _ACCENT.sub(lambda found: f"{found[2] or found[3] or ''}{{}}-{found[1]}", _STYLE.sub("", source))
    text = re.sub(r"(?<!\\)([_^])\{([^{}]*)\}", lambda found: f"{found[1]}{grouped(found[2])}{{}}", text)
    text = _FRACTION.sub(lambda found: f"{grouped(found[1])}/{grouped(found[2])}{{}}", text)
    text = " ".join(re.sub(r"\\([A-Za-z]+|.)|[${}~]", token, text).split())
    return re.sub(r"\^2(?![\w.])", "²", re.sub(r"(?<=\() | (?=[),])", "", text))


def as_label(value: object) -> str:
    """Return any value as text. Unlike `str`, this leaves a `Latex` as a `Latex`."""
    return value if isinstance(value, Latex) else str(value)


def plain(text: str) -> str:
    """Return the form of a text for every format but LaTeX."""
    return text.plain if isinstance(text, Latex) else text


def escape_latex(text: str) -> str:
    """Return LaTeX source that prints a text as it is written. A `Latex` is passed through without escaping."""
    if isinstance(text, Latex):
        return "{}" + text if text.lstrip().startswith(("[", "*")) else str(text)
    return "".join(_ESCAPES.get(char, char) for char in printable(text))


def joined(*parts: str) -> str:
    """Return texts one after another, as `Latex` if any of them is."""
    if any(isinstance(part, Latex) for part in parts):
        return Latex("".join(map(escape_latex, parts)), "".join(map(plain, parts)))
    return "".join(parts)
