"""What the summary and the plots both read from a result, which may come from a file."""

from __future__ import annotations

import json
import numbers

import xarray as xr

from xrake.errors import InputError
from xrake.labels import text
from xrake.result.metadata import FORMAT

OF_A_MARGIN = ("fitted", "given", "multiplier", "role", "variance", "score")
"""The kinds of variable that a margin has in a result."""

_OF_THE_DATA = (
    "raked observed observed_variance variance standard_error raked_lower raked_upper covariance raked_draws rounded "
    "multiplier role"
).split()


def variable_names(result: xr.Dataset) -> list[str]:
    """List the variables of a joint result that it still has. There are none in the result of one."""
    names = json.loads(result.attrs.get("variables", "[]")) if "xrake_format" in result.attrs else []
    return [name for name in names if f"{name}_raked" in result]


def of_variable(result: xr.Dataset, name: str) -> xr.Dataset:
    """Take one variable from a joint result, under the names that it would have alone."""
    if name not in variable_names(result):
        raise InputError(
            f"The result has no raked variable {name!r}. It has {text.labels(variable_names(result)) or 'no names'}."
        )
    names = json.loads(result.attrs["variables"])
    kinds = [*_OF_THE_DATA, *(own for kind in OF_A_MARGIN for own in sorted(_of_margins(result, kind)))]
    own = {f"{name}_{kind}": kind for kind in kinds if f"{name}_{kind}" in result}
    others = {
        f"{other}_{kind}"
        for other in names
        for kind in [*kinds, *(f"{second}_covariance" for second in names)]
    }
    part = result[[key for key in result.data_vars if key in own or key not in others]].rename_vars(own)
    part.attrs = {key: value for key, value in result.attrs.items() if key != "variables"}
    return part


def require_format(result: xr.Dataset, what: str) -> None:
    """Refuse a result in a newer format. `what` names it in the message."""
    found = result.attrs.get("xrake_format", FORMAT)
    if not isinstance(found, numbers.Real) or not float(found) <= FORMAT:
        raise InputError(
            f"{what} has xrake_format {found}, and this xrake reads up to {FORMAT}. Upgrade xrake."
        )


def require(result: xr.Dataset, *names: str) -> None:
    """Refuse a Dataset that is not a result of raking in a known format, or that has lost some variables."""
    require_format(result, "The result")
    if "raked" not in result and (several := variable_names(result)):
        raise InputError(
            f"This is the result of several variables. Take one, as in result.rake[{several[0]!r}]."
        )
    lacking = " and ".join(repr(name) for name in names if name not in result)
    if lacking and ("xrake_format" in result.attrs or "raked" in result):
        raise InputError(f"This part of a result lacks {lacking}. Keep that when you select its variables.")
    if lacking:
        raise InputError(
            f"This Dataset is not a result of raking: it lacks {lacking}. Rake first, as in result = ds.rake('deaths')."
        )
    if "raked" in result and not result["raked"].size:
        raise InputError("This part of a result has no entry. Select some labels on each dim.")


def margin_names(result: xr.Dataset, kind: str) -> list[str]:
    """List the margins' variables of one kind, such as "role", that the result still has."""
    return [str(name) for name in result.data_vars if name in _of_margins(result, kind)]


def _of_margins(result: xr.Dataset, kind: str) -> set[str]:
    if "margins" in result.attrs:
        return {f"{kind}_{name}" for name in json.loads(result.attrs["margins"])}
    return {str(name) for name in result.data_vars if str(name).startswith(f"{kind}_")}


def variance_of(result: xr.Dataset) -> xr.DataArray | None:
    """The variance of the raked values, from whichever variable is left."""
    if "variance" in result:
        return result["variance"]
    return result["standard_error"] ** 2 if "standard_error" in result else None
