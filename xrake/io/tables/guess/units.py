"""Recognise a field that gives the unit of its column."""

import re

_UNIT = re.compile(
    r"(?i)[%°€$£]|'000|(?<![a-z])(?:number|count|persons?|people|percent|thousands?|millions?|000s|estimate|total|rate|"
    r"per|index|units?|tonnes?|[kmg]?t|kg|ha|km2?|usd|eur|anzahl|nombre)(?![a-z])"
)

_SCALE = re.compile(r"(?:10{0,2}[, ]?)?000|km2|\b(?:19|20)\d\d ?= ?100")
"""The digits that a unit may hold. With others it is a value, as is "200 persons"."""

NO_VALUE = re.compile(
    r"(?i)\b(?:not?|than|under|over|more|suppressed|withheld|unreliable|refused|unknown|missing)\b"
)
"""A phrase that stands for a value, and so describes no column."""


def is_unit(word: str) -> bool:
    has_a_value = NO_VALUE.search(word) or re.search(r"\d", _SCALE.sub("", word))
    return bool(_UNIT.search(word)) and not has_a_value
