"""An uncertainty as it is published, from the flags or from the keys of a margin, and back into its own columns."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import xarray as xr

from xrake import InputError, Interval
from xrake.advice import flag
from xrake.cli.syntax import with_keys
from xrake.interval import quantile

OF_A_MARGIN = ("low", "high", "plus_minus", "standard_error", "confidence", "scale")
"""The keys of --margin that describe its uncertainty, beside variance and covariance."""

Read = Callable[[str], "xr.DataArray | float"]
"""Gives the array that a word names."""

_KEYS = {"interval": ("confidence", "scale"), "plus_minus": ("confidence",), "standard_error": ()}


def as_keys(flags: Mapping[str, Any]) -> dict[str, str]:
    """Spell --interval, --plus-minus or --standard-error as the keys that a margin has for them."""
    given = [
        name for name in ("variance", "covariance", "residuals", "draws", *_KEYS) if flags[name] is not None
    ]
    if not given or given[-1] not in _KEYS:
        return {}
    if len(given) > 1:
        raise InputError(
            f"{' and '.join(map(flag, given))} each describe the same uncertainty. Pass only one."
        )
    (name,) = given
    word, keys = with_keys(flags[name], flag(name), _KEYS[name])
    if name != "interval":
        return {name: word, **keys}
    ends = [end.strip() for end in word.split(",")]
    if len(ends) != 2:
        raise InputError(f"--interval takes LOW,HIGH, as in --interval lower,upper, not {word!r}.")
    return {"low": ends[0], "high": ends[1], **keys}


def arrays_named(keys: Mapping[str, str]) -> list[str]:
    return [word for key, word in keys.items() if key not in ("confidence", "scale")]


def variance(keys: Mapping[str, Any], read: Read) -> Interval | xr.DataArray | float:
    """Read the keys of `OF_A_MARGIN`."""
    if "standard_error" in keys:
        if len(keys) > 1:
            raise InputError(
                f"The keys {' and '.join(keys)} do not go together. A standard error stands alone."
            )
        error = read(keys["standard_error"])
        # A negative one, which may be a code, is then refused as a variance is.
        return (
            error.copy(data=error.data.astype(float) * abs(error.data))
            if isinstance(error, xr.DataArray)
            else error * abs(error)
        )
    parts: dict[str, Any] = {key: read(keys[key]) for key in ("low", "high", "plus_minus") if key in keys}
    return Interval(confidence=confidence(keys), scale=keys.get("scale"), **parts)


def confidence(keys: Mapping[str, str]) -> float:
    try:
        return float(keys.get("confidence", Interval.confidence))
    except ValueError:
        raise InputError(f"The key confidence is a number such as 0.9, not {keys['confidence']!r}.") from None


def suppressed(word: str) -> tuple[float, float]:
    try:
        low, high = map(float, word.split(","))
    except ValueError:
        low = high = float("nan")
    if not float("-inf") < low <= high < float("inf"):
        raise InputError(f"--suppressed takes the least and the greatest value, as in 1,9, not {word!r}.")
    return low, high


def raked_columns(keys: Mapping[str, str], result: xr.Dataset) -> Iterable[tuple[Hashable, xr.Variable]]:
    """Yield the word for each array that gave the uncertainty, with that of the raked values in the same form."""
    sources = {"low": "raked_lower", "high": "raked_upper", "standard_error": "standard_error"}
    for key, word in keys.items():
        if key == "plus_minus":
            yield (
                word,
                result.variables["standard_error"]
                * quantile(result.attrs.get("confidence", confidence(keys))),
            )
        elif key in sources:
            yield word, result.variables[sources[key]]
