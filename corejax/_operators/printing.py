"""The layout of a formula, as text and as LaTeX."""

import re
import textwrap
from collections.abc import Sequence

from .expression import joined

_WIDTH = 96
_WORDS = {
    r"\{": r"\\bigl( ",
    r"\}": r" \\bigr)",
    r"(?<!h)\.(?=[\w(\[])": r" \\cdot ",
    r"\]\^([\d/]+)": r"]^{(\1)}",
    r" x ": r" \\times ",
    r" sigma ": r" \\,\\vec\\sigma\\, ",
    r"(h\.c\.|\d+ images?)": r"\\text{\1}",
}
_ESCAPES = {"\\": r"\backslash", "^": r"\wedge", "~": r"\sim"}


def wrapped(formula: str, index: str) -> str:
    """Broken into lines between the terms of the sum."""
    glued = formula.replace(" ", "\0").replace("\0+\0", " +\0").replace("\0-\0", " -\0")
    lines = textwrap.wrap(
        f"H\0=\0sum_{index}\0[{glued}]",
        _WIDTH,
        subsequent_indent=(10 + len(index)) * " ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines).replace("\0", " ")


def in_lines(parts: Sequence[str], index: str) -> str:
    """On one line if the signed parts fit, and else with a line for each."""
    text = f"H = sum_{index} [{joined(parts)}]"
    return text if len(text) <= _WIDTH else f"H = sum_{index} [{joined(parts, chr(10) + '  ')}]"


def aligned(parts: Sequence[str], index: str) -> str:
    """The same in LaTeX."""
    rows = joined(parts, " \\\\\n  &")
    start = rf"H = \sum_{{{','.join(index)}}} \Bigl[ &"
    return "\n".join([r"\begin{aligned}", rf"{start}{rows} \Bigr]", r"\end{aligned}"])


def as_latex(part: str, own: bool) -> str:
    """A sign, a number and an operator: a product of site operators, or a user's ``own``."""
    number, text = re.findall(r"(?s)^. ([\d.]+(?:e[-+]\d+)?)? ?(.*)", part)[0]
    number = re.sub(r"e(.*)", lambda m: rf" \times 10^{{{int(m[1])}}}", number)
    if own and text:
        text = re.sub(r"[#$%&_{}\\^~]", lambda m: _escaped(m[0]), text[2:-1])
        text = rf"O_{{\text{{{text}}}}}"
    else:
        for pattern, replacement in _WORDS.items():
            text = re.sub(pattern, replacement, text)
        text = re.sub(r"(\w+)\(([-+\w,]+)\)", lambda m: _symbol(m[1], m[2]), text)
    return part[:2] + r"\, ".join(filter(None, (number, text)))


def _escaped(character: str) -> str:
    return rf"}}{_ESCAPES.get(character, chr(92) + character)}\text{{"


def _symbol(name: str, position: str) -> str:
    if pauli := re.fullmatch(r"([XYZ])|(S)([pm])|(T)([xyzpm])", name):
        axis = {"p": "+", "m": "-"}.get(name[-1], name[-1].lower())
        return rf"\{'tau' if pauli[4] else 'sigma'}^{axis}_{{{position}}}"
    first, *others = name.split("_")
    if first in ("n", "S") or first[0] == "Q":
        marks = ",".join(filter(None, (first[1:], *others)))
        return f"{first[0]}{f'^{{{marks}}}' * bool(marks)}_{{{position}}}"
    rank = f"^{{({others.pop().replace('o', '/')})}}" if others and others[-1][0].isdigit() else ""
    letters = (re.findall(r"(.)(\d*)(dag)?", x)[0] for x in (first, *others))
    parts = [(letter + r"^\dagger" * bool(dag), number) for letter, number, dag in letters]
    if not others:
        return f"{parts[0][0]}_{{{parts[0][1] + ';' * bool(parts[0][1])}{position}}}"
    inner = " ".join(letter + f"_{{{number}}}" * bool(number) for letter, number in parts)
    return f"({inner}){rank}_{{{position}}}"
