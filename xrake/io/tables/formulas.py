"""Text that a spreadsheet would run as a formula gets one more apostrophe in front, which the reader takes off again."""

import re

FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")


def escape(word: str) -> str:
    return "'" + word if FORMULA.match(word) else word


def unescape(word: str) -> str:
    return word[1:] if word[:1] == "'" and FORMULA.match(word) else word
