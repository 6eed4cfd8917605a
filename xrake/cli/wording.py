"""Put the library's messages in the words of the command line."""

from __future__ import annotations

import ast
import re
from typing import Any

_KEYWORDS = (
    "aggregate hierarchy hard weights loss lower upper measure missing variance covariance draws consistency_tol "
    "unreachable method uncertainty samples rng return_covariance tol max_iter errors integers dims encoding "
    "delimiter decimal dayfirst na_values text how"
).split()
_ARGUMENT = re.compile(
    rf"(?<![\w-])({'|'.join(_KEYWORDS)})=(\{{[^{{}}]*\}}|\[[^\[\]]*\]|'[^']*'|True|False|\d(?:[\d.e+-]*\d)?)?"
)
_PHRASES = {
    r"write xrake\.Margin\(totals, by=\{'(.*?)': TimeResampler\('(.*?)'\)\}\)": r"add --period \1=\2",
    r"xrake\.Margin\(\.\.\., by=\{'(.*?)': labels\}\)": r"--by \1=FILE:VAR",
    r"rechunk with \.chunk\(\{'(.*?)': -1.*?\)": r"leave \1 out of --chunks",
    r"problem\.check\(\)": "xrake check",
    r"pass totals as margins": "pass totals with --margin",
    r",? (for example )?with (assign_coords|drop_vars)": " in the files",
    r" If it is numbers kept as text or objects, convert it with \.astype\(float\)\.": "",
    r" \(decode with .*?strip\(\)\)": "",
    r"Convert it with \.convert_calendar\(.*?\)\.": "Put both files on one calendar.",
    r", as in coefficients\.fillna\(0\)": "",
    r"Raise max_iter, loosen tol": "Raise --max-iter, loosen --tol",
}


def as_flags(message: str) -> str:
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    leading = rf"^({'|'.join(_KEYWORDS)})(?= (must|selects|gives|names|needs|is|has|differs) )"
    message = re.sub(leading, r"\1=", message)
    return _ARGUMENT.sub(_flag, message)


def _flag(match: re.Match[str]) -> str:
    name, flag = match[1], "--" + match[1].replace("_", "-")
    # In "draws='a'" among labels, or a dim that shares a keyword's name, the word is the user's own.
    if match[2] is None:
        return flag
    if match[2][0].isdigit() and name not in ("consistency_tol", "tol", "max_iter"):
        return match[0]
    try:
        value = ast.literal_eval(match[2])
    except (SyntaxError, ValueError):
        return f"{flag} {match[2]}"
    if isinstance(value, dict):
        pairs = [
            (dim, item)
            for dim, labels in value.items()
            for item in (labels if isinstance(labels, list) else [labels])
        ]
        return " ".join(f"{flag} {_quoted(f'{dim}={label}')}" for dim, label in pairs) or f"{flag} none"
    if name == "dayfirst":
        return "--dayfirst" if value else "--monthfirst"
    return f"{flag} {_quoted(','.join(map(str, value)) if isinstance(value, list) else value)}"


def _quoted(value: Any) -> str:
    word = str(value).lower() if isinstance(value, bool) else str(value)
    return word if re.fullmatch(r"[\w=.,+-]*\w", word) else f"'{word}'"
