"""Convert between units, by pint with cf_xarray's spellings."""

from __future__ import annotations

import functools
import re
import sys
import warnings
from dataclasses import dataclass
from typing import Any

from xrake.cf.intervals import DAY
from xrake.cf.units import factor_out
from xrake.errors import InputError, MissingExtra

YEAR = 365.25 * DAY
PERIODS = {"year": (360 * DAY, 366 * DAY), "month": (28 * DAY, 31 * DAY), "day": (DAY - 3600, DAY + 3600)}
"""The least and the greatest length of each period that a total may be given per."""

_VAST = 2.0**80
"""Beside this value, the offset between two temperatures is lost to rounding."""
_USUAL_LENGTHS = {"year": YEAR, "month": YEAR / 12}
_RESPELLINGS = {
    r"[kK]t": "kilotonne",
    r"a|y|Yrs?|(?i:annum|years?)": "year",
    r"mon|mo|Months?": "month",
    r"(?i:days?)": "day",
    r"(?i:per ?cent)": "percent",
    r"ppb[vw]?": "nanocount",
    r"ppm[vw]?": "microcount",
    r"(?i:deg(?:ree)?s?[ _]?(?:C|Celsius)|Celsius)": "degC",
    r"(?i:deg(?:ree)?s?[ _]?(?:F|Fahrenheit))": "degF",
    r"(?i:deg(?:ree)?s?[ _]?(?:K|Kelvin)|Kelvin)": "K",
}
"""What pint would misread, as it takes kt for a knot, or does not know."""
_AMBIGUOUS = {
    r"(?<!short_)(?<!long_)(?<!metric_)([kMG]?)(?i:tons?)|()(?:mt|MT)": (
        r"\1tonne",
        "'ton' and 'mt' mean different masses to different people, so write 't', 'Mt' or 'short_ton'",
    ),
    r"Mm(?:\^|\*\*)?3": (
        "hm3",
        "'Mm3' is a million cubic metres in water accounts and a cubic megametre in SI, so write 'million m3' or "
        "'1e18 m3'",
    ),
    r"Gm(?:\^|\*\*)?3": (
        "km3",
        "'Gm3' is a billion cubic metres in gas accounts and a cubic gigametre in SI, so write 'billion m3' or '1e27 m3'",
    ),
    r"(?<!_)(?:bbl|(?i:barrels?))": (
        "oil_barrel",
        "'bbl' or a barrel is 159 litres of oil and 119 of other liquids, so write 'oil_barrel' or '119.24 liter'",
    ),
    r"(?<!_)(?:gal|(?i:gallons?))": (
        "US_liquid_gallon",
        "a gallon is 3.79 litres or 4.55, so write 'US_liquid_gallon' or 'imperial_gallon'",
    ),
}
"""What differs from one field to the next: a stand-in, which serves where both sides have it, and the two readings."""
_UNCLEAR_NUMBER = r"(?<![\d.,])(?:[1-9]\d{0,2}(?:\.000)+(?![\deE])|\d+,(?!\d{3}(?!\d))\d+)"

_FORMULA = r"(?:CO2|CO₂|CH4|N2O|NH3|NO[2x]|NO|SO[2x]|CO|BC|OC|NMVOC|PM2\.5|PM10|C|N|P|S)(?:-[CN]|[- ]?eq?)?"
_AMOUNT = r"[kMGTPmuµn]?g|[kMG]?t|[kmuµ]?mol|[kMG]?(?i:ton(?:ne)?s?)"
_SUBSTANCE = rf"(?<![A-Za-z])({_AMOUNT})[ _]?\(?({_FORMULA})\)?(?![A-Za-z\d])"
"""A mass of something, as in "Tg CO2" or "gC"."""


_MOLAR_MASSES = {
    "C": 12.011,
    "CO2": 44.009,
    "CH4": 16.043,
    "CO": 28.010,
    "N": 14.007,
    "N2O": 44.013,
    "NH3": 17.031,
    "NO": 30.006,
    "NO2": 46.005,
    "S": 32.06,
    "SO2": 64.058,
}
"""In g mol-1."""
_IN_STANDARD_NAMES = {
    "expressed_as_carbon(?!_)|expressed_as_carbon_(?!dioxide|monoxide)": "C CO2-C CH4-C",
    "expressed_as_nitrogen(?!_(?:di|mon)oxide)": "N N2O-N NH3-N NOx-N",
    "expressed_as_sulfur(?!_dioxide)": "S",
    "non_?methane|nmvoc": "NMVOC",
    "carbon_dioxide": "CO2 CO2e",
    "carbon_monoxide": "CO",
    "methane": "CH4",
    "nitrous_oxide": "N2O",
    "ammonia": "NH3",
    "nitrogen_dioxide": "NO2 NOx",
    "sulfur_dioxide": "SO2 SOx",
    "nitrogen_monoxide": "NO NOx",
    "(?:^|of_)carbon(?:_(?!.*aerosol)|$)": "C CO2-C CH4-C",
    "(?:^|of_)nitrogen(?:_(?!oxides|compounds)|$)": "N N2O-N NH3-N NOx-N",
}
"""What a standard name says is weighed, with the formulas that may stand for it in units. The first match holds."""

_FRACTIONS = {
    "volume": r"pp[mb]v|mol\b.*mol(?![a-z])|m\W*3\W*m\W*3|mole_fraction|volume_fraction",
    "mass": r"pp[mb]w|(?<![a-z])[kmuµn]?g\b\W*k?g(?![a-z])|mass_fraction|specific_humidity",
}


@dataclass(frozen=True)
class Units:
    """A pint quantity, and what else its words say: what is weighed or counted, and what is left unclear."""

    quantity: Any
    substances: frozenset[str] = frozenset()
    counted: frozenset[str] = frozenset()
    ambiguities: frozenset[str] = frozenset()
    fraction: str | None = None

    def __mul__(self, other: Units) -> Units:
        return Units(
            self.quantity * other.quantity,
            self.substances | other.substances,
            self.counted ^ other.counted,
            self.ambiguities ^ other.ambiguities,
            self.fraction or other.fraction,
        )

    def is_per(self, period: str) -> bool:
        return dict(self.quantity.unit_items()).get(period) == -1

    def difference(self, other: Units) -> str | None:
        """Say what keeps these from being converted to the other units."""
        if self.substances and other.substances and self.substances.isdisjoint(other.substances):
            ours, theirs = (min(units.substances, key=len) for units in (self, other))
            return f"one weighs {ours} and the other {theirs}{_by_molar_masses(ours, theirs)}"
        if self.ambiguities != other.ambiguities:
            return min(self.ambiguities ^ other.ambiguities)
        if self.fraction and other.fraction and self.fraction != other.fraction:
            return (
                f"one is a fraction by {self.fraction} and the other by {other.fraction}. Multiply the one by "
                "volume by the "
                "molar mass of the substance over that of the mixture, which is 28.97 g mol-1 for dry air"
            )
        if self.counted != other.counted:
            return f"only one has {' and '.join(map(repr, sorted(self.counted ^ other.counted)))}, which is no known unit"
        first = dict(self.quantity.dimensionality)
        second = dict(other.quantity.dimensionality)
        powers = {name.strip("[]"): first.get(name, 0) - second.get(name, 0) for name in first | second}
        if powers.get("substance") and powers["substance"] == -powers.get("mass", 0):
            known = [
                f", {_MOLAR_MASSES[name]:g} g mol-1 for {name}"
                for name in sorted(self.substances | other.substances)
                if name in _MOLAR_MASSES
            ]
            return (
                f"one counts moles and the other mass. Multiply the moles by the molar mass{''.join(known)}"
            )
        words = [name if power == 1 else f"{name}^{power:g}" for name, power in powers.items() if power]
        return (
            f"the dimension {' * '.join(words).replace('length^2', 'area (length^2)')} is missing"
            if words
            else None
        )

    def to(self, other: Units) -> tuple[float, float]:
        """The slope and the offset that convert values to the other units."""

        def convert(value: float) -> float:
            quantity = registry().Quantity(value * self.quantity.magnitude, self.quantity.units)
            return float(quantity.to(other.quantity.units).magnitude / other.quantity.magnitude)

        return convert(_VAST) / _VAST * _stretch(self) / _stretch(other), convert(0.0)


def _by_molar_masses(ours: str, theirs: str) -> str:
    first, second = (_MOLAR_MASSES.get(name.rpartition("-")[2]) for name in (ours, theirs))
    elements = [name.rpartition("-")[2] for name in (ours, theirs)]
    element, compound = sorted(elements, key=len)
    if first is None or second is None or len(element) > 1 or element == compound or element not in compound:
        return ""
    factor = _MOLAR_MASSES[compound] / _MOLAR_MASSES[element] / (2 if compound == "N2O" else 1)
    return f". Multiply the mass of {element} by {factor:.4g} for that of {compound}"


def _stretch(units: Units) -> float:
    """What turns the registry's year and month into ours."""
    factor = 1.0
    for name, power in units.quantity.unit_items():
        if name in _USUAL_LENGTHS:
            factor *= (_USUAL_LENGTHS[name] / registry().Quantity(1.0, name).to("s").magnitude) ** power
    return factor


@functools.cache
def registry() -> Any:
    """cf_xarray's registry. Importing it would also make it the one that the user's own quantities belong to."""
    try:
        import pint

        is_imported = "cf_xarray.units" in sys.modules
        before = pint.get_application_registry().get()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*matplotlib")
            from cf_xarray.units import units
    except ImportError:
        raise MissingExtra(
            "Converting units needs pint and cf_xarray. Install them as xrake's extra 'units'."
        ) from None
    if not is_imported:
        pint.set_application_registry(before)
    return units


def read(text: str, what: str, standard_name: object = None) -> Units:
    """Parse units, such as 'kg m-2 s-1', 'Mt CO2/yr', 'thousand tonnes' or 'people km-2'."""
    known = registry()
    if unclear := re.search(_UNCLEAR_NUMBER, text):
        raise InputError(
            f"In the units {text!r} of {what}, {unclear[0]} may have a decimal mark or a mark of thousands. Write it "
            "with a decimal point and no other mark, as in 1.5 or 1000."
        )
    substances = {
        re.sub(r"[- ]?eq?$", "e", name).replace("₂", "2") for _, name in re.findall(_SUBSTANCE, text)
    }
    factor, plain = factor_out(re.sub(_SUBSTANCE, r"\1", text))
    plain = re.sub(r"(?i)metric ton(?:ne)?", "metric_ton", plain)
    for spelling, name in _RESPELLINGS.items():
        plain = re.sub(_as_a_word(spelling), name, plain)
    ambiguities = set()
    for spelling, (name, readings) in _AMBIGUOUS.items():
        plain, count = re.subn(_as_a_word(spelling), name, plain)
        ambiguities |= {readings} if count else set()
    plain = re.sub(r"[^\W\d]{4,}", lambda found: _in_any_case(found[0]), plain)
    counted = {word for word in re.findall(r"(?<![\d.])[^\W\d]{2,}", plain) if not _is_unit(word)}
    for word in counted:
        plain = re.sub(rf"{_as_a_word(word)}(?:(?:\^|\*\*)?-?\d)?", "count", plain)
    plain = f"1 {plain}" if plain.startswith("/") else plain
    try:
        quantity = known.Quantity(factor, known.parse_units(plain))
    except Exception as error:
        # pint's parser raises errors of many kinds.
        raise InputError(
            f"The units {text!r} of {what} cannot be read: {error}. Spell them as in 'kg m-2 s-1'."
        ) from None
    if not substances and "[mass]" in quantity.dimensionality:
        named = (
            names for pattern, names in _IN_STANDARD_NAMES.items() if re.search(pattern, str(standard_name))
        )
        substances = set(next(named, "").split())
    fractions = (
        kind
        for words in (text, standard_name)
        for kind in _FRACTIONS
        if re.search(_FRACTIONS[kind], str(words))
    )
    return Units(
        quantity,
        frozenset(substances),
        frozenset(word.lower().removesuffix("s") for word in counted),
        frozenset(ambiguities),
        next(fractions, None) if quantity.dimensionless else None,
    )


def _as_a_word(pattern: str) -> str:
    return rf"(?<![^\W\d])(?:{pattern})(?![^\W\d])"


def _in_any_case(word: str) -> str:
    """The name of a unit is the same in any case, and its symbol is not."""
    lower = word.lower()
    is_name = not _is_unit(word) and _is_unit(lower) and registry().get_symbol(lower) != lower
    return lower if is_name else word


def _is_unit(word: str) -> bool:
    try:
        return word in registry()
    except Exception:
        return False


def are_equal(first: list[str], second: str) -> bool:
    """Whether pint is installed, and finds the product of the first units to be the second."""
    try:
        product = functools.reduce(Units.__mul__, [read(units, "") for units in first])
        other = read(second, "")
        if product.difference(other):
            return False
        slope, offset = product.to(other)
    except (InputError, MissingExtra, TypeError):
        return False
    return abs(slope - 1) < 1e-12 and not offset
