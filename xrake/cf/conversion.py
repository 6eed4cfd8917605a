"""Convert between units, by pint with cf_xarray's spellings."""

from __future__ import annotations

import functools
import re
import sys
from dataclasses import dataclass
from typing import Any

from xrake.cf.steps import DAY
from xrake.errors import InputError, MissingExtra

YEAR = 365.25 * DAY
PERIODS = {"year": (360 * DAY, 366 * DAY), "month": (28 * DAY, 31 * DAY), "day": (DAY - 3600, DAY + 3600)}
"""The least and the greatest length of each period that a total may be given per."""

_VAST = 2.0**80
"""Beside this value, the offset between two temperatures is lost to rounding."""
_USUAL_LENGTHS = {"year": YEAR, "month": YEAR / 12}
_RESPELLINGS = {
    r"kt": "kilotonne",
    r"a|y|annum|Y(?:ea)?rs?": "year",
    r"mon|mo|Months?": "month",
    r"Days?": "day",
    r"per": "/",
    r"ppbv?": "nanocount",
    r"ppmv?": "microcount",
    r"(?i:deg(?:ree)?s?[ _]?(?:C|Celsius)|Celsius)": "degC",
    r"(?i:deg(?:ree)?s?[ _]?(?:F|Fahrenheit))": "degF",
    r"(?i:deg(?:ree)?s?[ _]?(?:K|Kelvin)|Kelvin)": "K",
}
"""What pint would misread, as it takes kt for a knot, or does not know."""
_AMBIGUOUS = r"(?<!short_)(?<!long_)(?<!metric_)(?<![^\W\d])(?:([kMG]?)[tT]ons?|mt|MT)(?![^\W\d])"
"""Masses that differ from one field to the next: a ton is metric in inventories, and short in CF."""
_FORMULA = r"(?:CO2|CO₂|CH4|N2O|NH3|NO[2x]|SO[2x]|CO|BC|OC|NMVOC|PM2\.5|PM10|C|N|P|S)(?:-[CN]|[- ]?eq?)?"
_AMOUNT = r"[kMGTPmuµn]?g|[kMG]?t|[kmuµ]?mol|[kMG]?ton(?:ne)?s?"
_SUBSTANCE = rf"(?<![A-Za-z])({_AMOUNT})[ _]?\(?({_FORMULA})\)?(?![A-Za-z\d])"
"""A mass of something, as in "Tg CO2" or "gC"."""


@dataclass(frozen=True)
class Units:
    """A pint quantity, and the words beside it that are no units: what is weighed, and what is counted."""

    quantity: Any
    substances: frozenset[str] = frozenset()
    counted: frozenset[str] = frozenset()

    def __mul__(self, other: Units) -> Units:
        return Units(
            self.quantity * other.quantity, self.substances | other.substances, self.counted ^ other.counted
        )

    def is_per(self, period: str) -> bool:
        return dict(self.quantity.unit_items()).get(period) == -1

    def difference(self, other: Units) -> str | None:
        """Say what keeps these from being converted to the other units."""
        if self.substances and other.substances and self.substances != other.substances:
            return f"one weighs {' '.join(sorted(self.substances))} and the other {' '.join(sorted(other.substances))}"
        if "ton" in self.counted ^ other.counted:
            return (
                "'ton' and 'mt' mean different masses to different people, so write 't', 'Mt' or 'short_ton'"
            )
        if self.counted != other.counted:
            return f"only one has {' and '.join(map(repr, sorted(self.counted ^ other.counted)))}, which is no known unit"
        ours = dict(self.quantity.dimensionality)
        theirs = dict(other.quantity.dimensionality)
        powers = {name.strip("[]"): ours.get(name, 0) - theirs.get(name, 0) for name in ours | theirs}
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
        from cf_xarray.units import units
    except ImportError:
        raise MissingExtra(
            "Converting units needs pint and cf_xarray. Install them as xrake's extra 'units'."
        ) from None
    if not is_imported:
        pint.set_application_registry(before)
    return units


def read(text: str, what: str) -> Units:
    """Parse units, such as 'kg m-2 s-1', 'Mt CO2/yr' or 'people km-2'."""
    known = registry()
    substances = {
        re.sub(r"[- ]?eq?$", "e", name).replace("₂", "2") for _, name in re.findall(_SUBSTANCE, text)
    }
    plain = re.sub(_SUBSTANCE, r"\1", text).replace("²", "2").replace("³", "3")
    for spelling, name in _RESPELLINGS.items():
        plain = re.sub(rf"(?<![^\W\d])(?:{spelling})(?![^\W\d])", name, plain)
    plain = re.sub(r"^\s*10(?:\^|\*\*)(-?\d+)", r"1e\1", plain).replace("metric ton", "metric_ton")
    # An ambiguous mass must stand on both sides, as a word that is no unit does.
    plain, tons = re.subn(_AMBIGUOUS, r"\1tonne", plain)
    counted = {word for word in re.findall(r"(?<![\d.])[^\W\d]{2,}", plain) if not _is_unit(word)}
    for word in counted:
        plain = re.sub(rf"(?<![^\W\d]){word}(?![^\W\d])(?:(?:\^|\*\*)?-?\d)?", "count", plain)
    factor, plain = re.fullmatch(
        r"\s*((?:\d[\d.]*(?:[eE][+-]?\d+)?(?![\d^*]))?)(.*)", plain, re.DOTALL
    ).groups()  # type: ignore[union-attr]
    plain = f"1 {plain}" if plain.strip().startswith("/") else plain.strip()
    try:
        quantity = known.Quantity(float(factor or 1), known.parse_units(plain))
    except Exception as error:
        # pint's parser raises errors of many kinds.
        raise InputError(
            f"The units {text!r} of {what} cannot be read: {error}. Spell them as in 'kg m-2 s-1'."
        ) from None
    words = {word.lower().removesuffix("s") for word in counted} | ({"ton"} if tons else set())
    return Units(quantity, frozenset(substances), frozenset(words))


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
