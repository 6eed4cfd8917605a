"""The flags of each command. Their work is imported only when it is asked for, so that --help is quick."""

from __future__ import annotations

import functools
import gc
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, get_args

import click
from click import Choice, option

from xrake._version import __version__
from xrake.names import Distribution, Errors, Method, Uncertainty, Uncovered, Unreachable

_EXAMPLES = """\b
Examples:
  xrake rake deaths.csv raked.nc --dims cause,race,county --hard county=0 --draws draw
  xrake rake grid.nc raked.nc --var flux --measure area --by country=mask.nc --margin totals.csv
  xrake rake daily.nc raked.nc --var pr --margin monthly.csv --period time=month --how mean
  xrake rake flux.nc scaled.nc --var co2 --by ISO3=borders.gpkg --margin national.csv,units=Mt/yr \\
      --period time=year --measure area,duration --convert-units --replace
  xrake check table.csv --dims row,column --margin rows.csv --margin columns.csv

\b
An IN with * or {name}, in quotes, is many files of arrays. --keep or --replace then writes the folder OUT.
An ARRAY is a number, a variable of IN, or FILE[:VAR].
Exit codes: 0 done, 1 a file could not be written, 2 bad input or --strict, 3 infeasible, 4 not converged.
"""


class _Source(click.Path):
    """A path that exists, or a pattern of many."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if _commands().is_pattern(value) else super().convert(value, param, ctx)


_PROBLEM = [
    click.argument("source", metavar="IN", type=_Source(exists=True, allow_dash=True)),
    option("--var", help="The variable or column to rake, if IN has several. With --replace, a list."),
    option(
        "--dims",
        multiple=True,
        metavar="A,B,...",
        help="The label columns of a table. Without them it is microdata.",
    ),
    option(
        "--wide", metavar="DIM[,...]", help="Those of --dims whose labels run across the header, a line each."
    ),
    option("--cell-range", metavar="B5:K40", help="Where the header and the rows of IN lie."),
    option(
        "--fill",
        multiple=True,
        metavar="A,B,...",
        help="Columns in which an empty label repeats the one above.",
    ),
    option("--sections", metavar="DIM", help="The one of --dims whose labels head the rows below them."),
    option("--sort/--no-sort", default=True, help="Sort the labels of tables, or keep their order."),
    option(
        "--select",
        multiple=True,
        metavar="COLUMN=LABEL",
        help="Read only those rows; != leaves them out. Repeats.",
    ),
    option(
        "--absent",
        type=Choice(["impute", "mask", "zero"]),
        help="What a combination of labels with no row is.",
    ),
    option(
        "--aggregate",
        multiple=True,
        metavar="DIM=LABEL",
        help="A label that holds totals, or none. Repeats. [default: 0]",
    ),
    option("--hierarchy", multiple=True, metavar="DIM=ARRAY", help="Each label's parent. Repeats."),
    option(
        "--hard",
        multiple=True,
        metavar="DIM=LABEL[,...]",
        help="Aggregates to meet; or all, none, or an ARRAY. Repeats.",
    ),
    option(
        "--margin",
        multiple=True,
        metavar="ARRAY[,KEY=VALUE...]",
        help=(
            "Totals. Keys: name, by, how, weights, variance, covariance, low, high, plus_minus, standard_error, "
            "confidence, scale, lower, upper, coefficients, units, overlap, split, select, and those of a table: "
            "dims, wide, cell_range, fill, sections, zero_values, sort. Repeats."
        ),
    ),
    option(
        "--by",
        "--mask",
        multiple=True,
        metavar="DIM=ARRAY",
        help="Each cell's label on a dim of a margin; a file of polygons; or a part of a time, as time.month. Repeats.",
    ),
    option(
        "--period",
        multiple=True,
        metavar="DIM=FREQ",
        help="Margins hold periods of this dim: month, year, QS-DEC...",
    ),
    option("--how", type=Choice(["sum", "mean", "share"]), default="sum", help="What the margins hold."),
    option("--units", help="The units of the margins, such as Mt/yr."),
    option("--convert-units", is_flag=True, help="Convert the totals to the units of data times measure."),
    option(
        "--overlap", multiple=True, metavar="A,B,...", help="Dims on which margins have cells of their own."
    ),
    option("--split", is_flag=True, help="Split the cells that borders cross, by their shares."),
    option(
        "--measure",
        metavar="ARRAY[,...]",
        help="Each cell's size: area, ground_area, map_area, duration, an ARRAY, or their product.",
    ),
    option(
        "--shared-measure",
        multiple=True,
        metavar="A,B,...",
        help="Dims whose labels share the measure, so that their rates add up.",
    ),
    option(
        "--weights",
        metavar="ARRAY",
        help="A larger weight moves less. Or inverse_variance, inverse_covariance.",
    ),
    option("--smooth", multiple=True, metavar="A,B,...", help="Keep the adjustment smooth along these dims."),
    option("--order", type=int, help="The order of the differences under --smooth. [default: 1]"),
    option("--rho", type=float, help="Below 1, a smooth adjustment fades where there is no total."),
    option(
        "--cyclic", is_flag=True, default=None, help="Under --smooth, the last label is next to the first."
    ),
    option("--same", metavar="ARRAY", help="Labels, such as a household's, whose cells get one factor."),
    option(
        "--loss",
        default="entropic",
        help="entropic, chi2, logistic, quadratic, additive, gras or power:ALPHA.",
    ),
    option("--lower", metavar="ARRAY", help="Lower bounds."),
    option("--upper", metavar="ARRAY", help="Upper bounds."),
    option(
        "--missing",
        metavar="impute|mask|ARRAY",
        help="Whether empty cells are unknowns or do not exist; or 1 where they are unknowns.",
    ),
    option("--guess", metavar="ARRAY", help="Where the empty cells start, if the totals leave them open."),
    option("--suppressed", metavar="LOW,HIGH", help="Bound the empty cells, and guess the middle."),
    option("--batch", multiple=True, metavar="DIM", help="One problem for each label of this dim. Repeats."),
    option("--uncovered", type=Choice(get_args(Uncovered)), help="What becomes of cells under no total."),
    option("--variance", metavar="ARRAY", help="The variance of independent inputs."),
    option(
        "--interval", metavar="LOW,HIGH[,confidence=C,scale=S]", help="In its place, their published limits."
    ),
    option("--plus-minus", metavar="ARRAY[,confidence=C]", help="Or their margins of error."),
    option("--standard-error", metavar="ARRAY", help="Or their standard errors."),
    option("--covariance", metavar="ARRAY", help="Their covariance, over the dims and their _2 twins."),
    option("--residuals", metavar="ARRAY[,dim=DIM,shrink=S]", help="Past errors, which give the covariance."),
    option("--draws", metavar="DIM", help="The dim that holds samples."),
    option(
        "--consistency-tol", type=float, help="The share by which hard totals may give way. [default: 1e-6]"
    ),
    option(
        "--unreachable",
        type=Choice(get_args(Unreachable)),
        help="For a total over only zeros or no cells.",
    ),
    option("--chunks", multiple=True, metavar="DIM=N[,...]", help="Work chunk by chunk with dask; or auto."),
    option("--encoding", help="Of the tables, if it is not found."),
    option(
        "--delimiter",
        callback=lambda _, __, word: "\t" if word in ("tab", "\\t") else word,
        help="Of the tables.",
    ),
    option("--decimal", type=Choice([".", ","]), help="The decimal mark of the tables."),
    option("--dayfirst/--monthfirst", default=None, help="The order in dates such as 01/02/2020."),
    option("--na-values", multiple=True, metavar="WORD", help="Another word for no value. Repeats."),
    option("--zero-values", multiple=True, metavar="WORD", help="A word for 0, such as a dash. Repeats."),
    option("--text", multiple=True, metavar="A,B,...", help="Columns to keep as text."),
    option("--strict", is_flag=True, help="On any warning, write nothing and exit with 2."),
    option("--verbose", is_flag=True, help="Print the route, and each solver that is tried."),
    option("--json", "as_json", is_flag=True, help="Print the outcome as JSON."),
]


_UNCERTAINTY = [
    option("--uncertainty", type=Choice(get_args(Uncertainty)), help="Differentiate, or rake every draw."),
    option("--confidence", type=float, help="Add limits that hold with this probability, such as 0.95."),
    option("--samples", type=int, help="Samples for Monte Carlo. [default: 1000]"),
    option(
        "--distribution", type=Choice(get_args(Distribution)), help="That of the samples. [default: normal]"
    ),
    option("--rng", "--seed", type=click.IntRange(0), help="The seed of the samples and of random rounding."),
]

_Command = Callable[..., None]


@functools.cache
def _commands() -> ModuleType:
    """Imports leave no garbage, and looking through their objects for some takes a fifth of a short job."""
    gc.disable()
    try:
        return importlib.import_module("xrake.cli.commands")
    finally:
        gc.freeze()
        gc.enable()


def _with(flags: list[Any]) -> Callable[[_Command], _Command]:
    return lambda command: functools.reduce(lambda inner, decorate: decorate(inner), reversed(flags), command)


@click.group(
    epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="xrake", message="%(prog)s %(version)s")
def main() -> None:
    """Move estimates as little as possible so that they add up to trusted totals."""


@main.command(epilog=_EXAMPLES)
@_with(_PROBLEM)
@click.argument("out", type=click.Path(readable=False, allow_dash=True))
@option("--method", type=Choice(get_args(Method)), help="How to solve.")
@_with(_UNCERTAINTY)
@option(
    "--return-covariance",
    is_flag=False,
    flag_value="true",
    metavar="[auto|true|false|A,B]",
    help="Or the dims of its blocks.",
)
@option(
    "--integers",
    is_flag=False,
    flag_value="true",
    type=Choice(["true", "nearest", "random"]),
    help="Add whole numbers.",
)
@option("--tol", type=float, help="The largest relative gap to a total. [default: 1e-10]")
@option("--max-iter", type=int, help="The most steps.")
@option(
    "--errors",
    type=Choice(get_args(Errors)),
    help="flag gives a failed problem of a batch NaN and a status.",
)
@option("--progress/--no-progress", default=None, help="Show a bar. [default: on a terminal]")
@option(
    "--plot", type=click.Path(dir_okay=False, readable=False), help="Also draw the adjustment to this file."
)
@option("--keep", is_flag=True, help="OUT is all of IN, plus raked and its uncertainty.")
@option("--replace", is_flag=True, help="OUT is all of IN, with the raked values in place.")
@option("--compress/--no-compress", default=None, help="Compress OUT. [default: if IN is]")
def rake(**flags: Any) -> None:
    """Rake IN and write OUT; each is netCDF, Zarr, GeoTIFF or a table, and - is a standard stream."""
    _commands().rake(**flags)


@main.command(epilog=_EXAMPLES)
@_with(_PROBLEM)
def check(**flags: Any) -> None:
    """Say whether the totals of IN can be met, and write nothing."""
    _commands().check(**flags)


@main.command(epilog=_EXAMPLES)
@_with(_PROBLEM)
@option("--of", "values", default="1", metavar="ARRAY", help="What multiplies each raked cell. [default: 1]")
@option("--mean", is_flag=True, help="Divide by the sum of the raked cells.")
@option("--group", multiple=True, metavar="ARRAY", help="Labels that give one estimate each. Repeats.")
@option("--dim", multiple=True, metavar="A,B,...", help="Sum over these dims alone, and keep the others.")
@_with(_UNCERTAINTY)
@option("--cluster", metavar="ARRAY", help="The sampled clusters of a survey; or the dim, for its rows.")
@option("--strata", metavar="ARRAY", help="Its strata.")
@option("--fpc", metavar="ARRAY", help="The number of clusters in each stratum's population.")
def estimate(**flags: Any) -> None:
    """Print a weighted sum or mean of the raked cells, with its standard error. IN may be a result."""
    _commands().estimate(**flags)
