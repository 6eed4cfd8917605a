"""The function that rakes."""

from __future__ import annotations

from collections.abc import Hashable, KeysView, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Never

import numpy as np
import xarray as xr

from xrake.core.losses import Power
from xrake.correlations import Residuals, Smooth
from xrake.errors import InputError
from xrake.interval import Interval
from xrake.options import (
    PROBLEM_KEYWORDS,
    RAKE_KEYWORDS,
    SOLVE_KEYWORDS,
    Dims,
    Distribution,
    Errors,
    Hard,
    Margins,
    Measure,
    Method,
    Missing,
    PerEntry,
    Selection,
    Source,
    Uncertainty,
    Uncovered,
    Unreachable,
    pick,
    refuse_unknown,
)

if TYPE_CHECKING:
    from xrake.problem import Problem


def rake(
    data: xr.DataArray,
    margins: Margins = None,
    *,
    aggregate: Selection | None = None,
    hierarchy: Selection | None = None,
    hard: Hard = None,
    weights: PerEntry = None,
    loss: str | Power = "entropic",
    lower: PerEntry = None,
    upper: PerEntry = None,
    measure: Measure = None,
    missing: Missing | xr.DataArray | str | None = None,
    variance: PerEntry | Interval = None,
    covariance: xr.DataArray | Residuals | str | None = None,
    draws: Hashable | None = None,
    consistency_tol: float = 1e-6,
    unreachable: Unreachable = "raise",
    batch: Dims = None,
    uncovered: Uncovered = "keep",
    convert_units: bool = False,
    smooth: Dims | Smooth = None,
    same: xr.DataArray | str | None = None,
    shared_measure: Dims = None,
    guess: PerEntry = None,
    method: Method = "auto",
    uncertainty: Uncertainty = "delta",
    samples: int | None = None,
    rng: int | np.random.Generator | None = None,
    return_covariance: bool | str | Sequence[Hashable] = "auto",
    tol: float = 1e-10,
    max_iter: int | None = None,
    errors: Errors = "raise",
    integers: bool | Literal["random"] = False,
    progress: bool | None = None,
    confidence: float | None = None,
    distribution: Distribution = "normal",
    **unknown: Never,
) -> xr.Dataset:
    """Move estimates as little as possible so that they add up to their totals.

    This is ``data.rake(...)`` as a function. Arrays are matched by dim name and label, and are never
    modified. A dim that nothing sums over is a batch of independent problems.

    Parameters
    ----------
    data : DataArray
        The estimates, with any totals at their aggregate labels. Dense, sparse or chunked.
    margins : DataArray, Margin, or a list or name-to-margin mapping of them, optional
        Totals given as arrays of their own. A pandas Series serves, as does ``{"sex": {"f": 520, "m": 480}}``.
    aggregate : mapping, optional
        The label that holds the total on each dim. Without this, `hierarchy` or `margins`, it is 0.
    hierarchy : mapping, optional
        For a dim, each label's parent: a DataArray, or the name of a coordinate.
    hard : mapping, list of mappings, DataArray or bool, optional
        The aggregates that must be met; the rest are observations. By default all are hard, except
        those with a finite weight of their own.
    weights : number, DataArray, "inverse_variance" or "inverse_covariance", optional
        A larger weight moves less; ``inf`` holds a value and 0 leaves it out. The words take the weights from the
        uncertainty, and the second gives generalised least squares.
    loss : {"entropic", "chi2", "logistic", "quadratic", "additive", "gras"} or Power
        How a move is measured.
    lower, upper : number or DataArray, optional
        Bounds on the raked values.
    measure : number, DataArray, "area", "ground_area", "map_area", "duration", or a list of them, optional
        The size of each cell, when the values are densities or rates. A list is the product of its items.
        It may have draws.
    missing : {"impute", "mask"} or DataArray, optional
        Whether NaN cells are unknowns (the default without `margins`) or do not exist. A boolean array is true
        where they are unknowns.
    variance : number, DataArray or Interval, optional
        The variance of independent inputs, or their published limits.
    covariance : DataArray or Residuals, optional
        The covariance of the inputs, over the dims and their twins (``cause``, ``cause_2``), or from past errors.
        Along a dim with no twin they are independent.
    draws : str, optional
        The dim that holds samples of the inputs.
    consistency_tol : float, default 1e-6
        The share by which hard totals may be changed to agree with each other.
    unreachable : {"raise", "skip", "spread", "crop"}
        What to do with a nonzero total over only zeros or no cells. ``"crop"`` leaves out only those that lie wholly
        outside the data's extent.
    batch : str or list of str, optional
        Dims with one problem for each label. The data and the margins that lack one are repeated along it.
    uncovered : {"keep", "zero", "nan"}
        What becomes of the cells that lie under no total.
    convert_units : bool
        Convert the totals to the units of the data times the measure. It needs the extra ``units``.
    smooth : str, list of str or Smooth, optional
        The dims along which the adjustment is kept smooth, in place of small.
    same : str or DataArray, optional
        Labels, such as a household's. Cells with the same one get the same factor, or the same shift.
    shared_measure : str or list of str, optional
        The dims whose labels share one measure, as causes share a population, so that their rates add up.
    guess : number or DataArray, optional
        The missing cells that the totals leave open move as little as they can from this. It implies imputing.
    method : {"auto", "newton", "ipf", "stagewise"}
        ``"stagewise"`` is a different estimator, which rakes one level after another.
    uncertainty : {"delta", "monte_carlo"}
        Differentiate the solution, or rake every draw.
    samples : int, default 1000
        How many samples Monte Carlo takes from `variance` or `covariance`.
    rng : int or numpy.random.Generator, optional
        The randomness of those samples, and of ``integers="random"``.
    return_covariance : "auto", bool or dim names
        By default the covariance is returned if it fits 64 MB. Dim names give the blocks over them.
    tol : float, default 1e-10
        The largest gap between a total and its cells, relative to their sizes.
    max_iter : int, optional
        The most steps: by default 500 of Newton's method, or 10,000 sweeps of IPF.
    errors : {"raise", "flag"}
        With ``"flag"``, a problem that fails gets NaN and a ``solver_status``, and the rest are solved.
    integers : bool or "random"
        Add ``rounded``: whole numbers that add up.
    progress : bool, optional
        Show a bar; by default on a terminal or in a notebook, when the work takes seconds.
    confidence : float, optional
        Add ``raked_lower`` and ``raked_upper``, the limits that hold with this probability.
    distribution : {"normal", "lognormal", "beta"}
        That of Monte Carlo's samples from a `variance`. Beta lies between `lower` and `upper`.

    Returns
    -------
    Dataset
        ``raked`` and ``observed``; with an uncertain input, ``variance``, ``standard_error`` and
        ``covariance``; the multipliers, the fitted margins, and how each solve ended.

    Raises
    ------
    InputError
        If the input is malformed, ambiguous or misaligned.
    InfeasibleError
        If the totals contradict each other or cannot be reached.
    ConvergenceError
        If the solver stops short of `tol`.

    Warns
    -----
    RakeWarning
        If the labels, the attributes or the numbers suggest that the call is not what was meant. The result
        keeps the messages, and its summary shows them.
    """
    if isinstance(data, xr.Dataset):
        raise InputError("Name the variable to rake: ds.rake('deaths') or xrake.rake(ds['deaths']).")
    return rake_source(data, None, margins, locals())


def problem_of(source: Source, name: Any, margins: Margins, options: Mapping[str, Any]) -> Problem:
    """Set up the problem of a DataArray, or of one or several variables of a Dataset."""
    # The solver loads on first use, which keeps the import of the package quick.
    if isinstance(source, xr.Dataset) and isinstance(name, list | tuple | KeysView):
        from xrake.joint import JointProblem

        return JointProblem(source, margins, name=tuple(name), **options)
    from xrake.problem import Problem

    return Problem(source, margins, name=name, **options)


def rake_source(
    source: Source, name: Hashable | Sequence[Hashable] | None, margins: Margins, arguments: Mapping[str, Any]
) -> xr.Dataset:
    """Rake a DataArray, or the variable `name` of a Dataset.

    `arguments` is the ``locals()`` of a function that has the keywords of `rake`.
    """
    refuse_unknown(arguments["unknown"], RAKE_KEYWORDS)
    problem = problem_of(source, name, margins, pick(arguments, PROBLEM_KEYWORDS))
    # Nothing more will be asked of it, so it need not hold on to the solver's state.
    problem._keeps_solutions = False
    return problem.solve(**pick(arguments, SOLVE_KEYWORDS))
