"""Read units, to tell when those of the data and of a margin disagree in a way that the call does not explain."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from datetime import timedelta

from xrake.advice import keyword

Powers = dict[str, int]
"""Units as the exponent of each symbol."""

_SPELLINGS = {
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
    "month": "mon mo",
    "yr": "a y year annum",
    "m": "meter metre",
    "km": "kilometer kilometre",
    "mm": "millimeter millimetre",
    "ft": "foot feet",
    "ha": "hectare",
    "g": "gram",
    "kg": "kilogram",
    "t": "tonne mg_",
    "K": "kelvin",
    "degC": "degc deg_c degree_c degrees_c celsius degree_celsius degrees_celsius °c",
    "%": "percent",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}

_DAYS = {"s": 1 / 86400, "min": 1 / 1440, "h": 1 / 24, "d": 1.0, "month": 30.0, "yr": 365.0}
"""The length of each unit of time, in days."""

_MASSES = "g kg Mg Gg Tg Pg t kt Mt Gt".split()

_SHORTEST_STEP = 0.9
_LONGEST_STEP = 1.1
"""A unit of time within these multiples of the data's step is that step, since months and years vary."""

_OTHER_PERIOD = 2.5
"""A total that lasts so many times its unit of time, or such a share of it, is not the amount in that unit."""
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "ft": 0.3048, "mi": 1609.344}
_LENGTHS = [*_METRES, "ha"]
_MULTIPLIERS = {"hundred": 1e2, "thousand": 1e3, "million": 1e6, "billion": 1e9, "trillion": 1e12}
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")

_NUMBER = re.compile(
    r"""(?xi)
    (?P<per> / \s* )? \(? \s* (?: in \s+ )? (?<! [\w.^*+-] )
    (?: (?P<word> hundred | thousand | million | billion | trillion ) s? (?: \s+ of )?
      | (?P<zeros> ['\u2019]? 000 (?: [, ]? 000 )* ) s?
      | 10 (?: \^ | \*\* ) (?P<power> -? \d+ )
      | (?P<digits> \d{1,3} (?: [, ] \d{3} )+ | \d+ (?: \. \d* )? (?: e [+-]? \d+ )? ) (?P<k> k \b )?
        (?: \s+ (?P<times> hundred | thousand | million | billion | trillion ) s? \b )?
    ) (?! [\d^*.] ) (?(word) \b ) (?: \s* \) (?= \s* (?: $ | / ) ) )?
    """
)
"""A number among the units: in digits, in words, or as the zeros that a table has left out."""
_SHORTEST_PLURAL = 4
"""A shorter word that ends in "s" is a symbol, such as "ms", and no plural."""

_FACTOR = r"""(?x)
    (/?) \s*                    # a slash, if it divides
    ( [^\W\d][^\s*./()\d-]*     # a word,
    | [°%]\w*                   # or a sign,
    | \d[\d.e+-]* )             # or a number
    (-?\d+)?                    # its exponent
"""


def factor_out(units: str) -> tuple[float, str]:
    """Split such as 'thousand tonnes', '000 t' or 'deaths per 100,000 people' into a number and the rest."""
    factor = 1.0

    def take(found: re.Match[str]) -> str:
        nonlocal factor
        if found["word"]:
            number = _MULTIPLIERS[found["word"].lower()]
        elif found["zeros"] or found["power"]:
            number = 10.0 ** int(found["power"] or found["zeros"].count("0"))
        else:
            number = float(re.sub("[, ]", "", found["digits"])) * (1e3 if found["k"] else 1)
            number *= _MULTIPLIERS.get(str(found["times"]).lower(), 1)
        factor *= 1 / number if found["per"] and number else number
        is_unclosed = found[0].count("(") > found[0].count(")")
        return f" {'/' * bool(found['per'])}{'(' * is_unclosed} "

    units = re.sub(
        r"\s*(\^|\*\*)\s*", r"\1", re.sub(r"(?<=10)(?=[⁰¹²³⁴⁵⁶⁷⁸⁹⁻])", "^", units).translate(_RAISED)
    )
    units = re.sub(
        r"(?i)\b(square|sq\.?|cubic) ([^\W\d]+)", lambda found: found[2] + "32"[found[1][0] in "sS"], units
    )
    # "hundred thousand" after a slash is one number.
    units = re.sub(r"(?i)\b(100|hundred) ?thousand\b", "100000", re.sub(r"(?i)\bper\b(?! ?cent)", "/", units))
    rest = _NUMBER.sub(take, units)
    # What is left of "per 100,000 person-years" divides by both.
    rest = re.sub(r"(/\s*[^\W\d]+)-(?=[^\W\d]{3})", r"\1/", rest)
    return factor, " ".join(re.sub(r"/\s*(?=/|$)", "", rest).split())


def in_metres(units: object, power: int = 1) -> float | None:
    """The size of a unit of length, or with the `power` 2 of area; None if it is no such unit."""
    factor, rest = factor_out(str(units))
    powers = parse(rest if len(rest) > _SHORTEST_PLURAL or power > 1 else rest.lower())
    if powers == {"ha": 1} and power == 2:
        return factor * 1e4
    return next((factor * size**power for symbol, size in _METRES.items() if powers == {symbol: power}), None)


def parse(units: str) -> Powers:
    """Read a product of powers, such as 'kg m-2 s-1' or 'kg/m^2/s'. Nothing is converted."""
    factor, units = factor_out(units)
    units = units.replace("**", "").replace("^", "")
    powers: Powers = {f"{factor:.12g}": 1}
    for slash, word, exponent in re.findall(_FACTOR, units):
        symbol = _symbol(word)
        power = int(exponent or 1)
        if slash:
            power = -power
        powers[symbol] = powers.get(symbol, 0) + power
    return {symbol: power for symbol, power in powers.items() if power and symbol != "1"}


def _symbol(word: str) -> str:
    """Give the symbol for a known spelling of a unit, and any other word as it is."""
    # Case tells single letters apart.
    spelling = word.lower() if len(word) > 1 else word
    if spelling not in _SYMBOLS and len(word) >= _SHORTEST_PLURAL:
        spelling = spelling.removesuffix("s")
    return _SYMBOLS.get(spelling, word)


def of(array: object) -> str | None:
    """The units of an array, if it has any. The cosine of a latitude inherits degrees that are not its own."""
    units = getattr(array, "attrs", {}).get("units")
    is_inherited = isinstance(units, str) and re.fullmatch(r"degrees?_?(north|N)", units)
    return units if isinstance(units, str) and units.strip() and not is_inherited else None


def product(factors: list[str]) -> str:
    """Spell the product of several units."""
    if len(factors) == 1:
        return factors[0]
    powers = parse(" ".join(factors))
    return " ".join(symbol + (str(power) if power != 1 else "") for symbol, power in powers.items()) or "1"


def conflict(ours: str, theirs: str) -> tuple[str, str] | None:
    """Find two symbols of one dimension, such as kg and Mt, that no area or duration could bring together."""
    our_powers = parse(ours)
    their_powers = parse(theirs)
    for dimension in (_MASSES, _DAYS):
        first = [symbol for symbol in our_powers if symbol in dimension and symbol not in their_powers]
        second = [symbol for symbol in their_powers if symbol in dimension and symbol not in our_powers]
        if first and second:
            return first[0], second[0]
    return None


def uncancelled(ours: str, of_measure: str) -> tuple[str, str] | None:
    """Find two symbols of one dimension that would cancel in a product if they were the same, as km-2 and m2."""
    first = parse(ours)
    second = parse(of_measure)
    for dimension in (_LENGTHS, _DAYS, _MASSES):
        for own, other in itertools.product(first.keys() & dimension, second.keys() & dimension):
            if own != other and first[own] * second[other] < 0 and own not in second and other not in first:
                return own, other
    return None


def is_temperature(units: object) -> bool:
    return isinstance(units, str) and parse(units) in ({"K": 1}, {"degC": 1})


def is_per_size(units: object) -> bool:
    """Whether the units are those of a density, per area or per volume."""
    powers = parse(units) if isinstance(units, str) else {}
    return min(powers.get("m", 0), powers.get("km", 0)) <= -2 or powers.get("ha") == -1


def mismatch(
    ours: str | None,
    theirs: str | None,
    factors: list[str | None],
    step: timedelta | None,
    steps: Callable[[], float | None],
    what: str,
) -> str | None:
    """Compare the data's units, times those of `factors`, with a margin's, if all of them are known.

    `step` is the data's time step if the margin sums over time: a rate per step then adds up to an amount. That
    may be given per the period of the total, for which `steps` counts them.
    """
    given = [theirs, ours, *factors]
    known = [units for units in given if isinstance(units, str) and units]
    if len(known) < len(given):
        return None
    found = parse(known[0])
    expected = parse(" ".join(known[1:]))
    if step is not None and expected != found:
        days = step / timedelta(days=1)
        for symbol, length in _DAYS.items():
            # The data may be per step, and the totals per some longer period.
            if expected.get(symbol) == -1 and _SHORTEST_STEP < length / days < _LONGEST_STEP:
                del expected[symbol]
            if found.get(symbol) == -1 and length > _LONGEST_STEP * days:
                periods = (steps() or length / days) * days / length
                if 1 / _OTHER_PERIOD < periods < _OTHER_PERIOD:
                    del found[symbol]
    if expected == found:
        return None
    times = "".join(f" times {units!r}" for units in factors)
    return (
        f"The data is in {ours!r}{times}, but {what} is in {theirs!r}. Nothing is converted, so the raked values "
        "take the scale of the totals. Convert one side and set its units attribute, or pass "
        f"{keyword('convert_units', True)}."
    )


def is_per_time(powers: Powers) -> bool:
    return any(powers.get(symbol, 0) < 0 for symbol in _DAYS)
