"""Seeded random identities over several variables, judged by xarray on unit vectors and by CVXPY.

Run `python -m tests.identities FIRST COUNT` for a campaign.
"""

import collections
import sys
import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import xarray as xr
from scipy.linalg import orth

import xrake

COORDS = {"t": [2001, 2002, 2003, 2004], "i": list("abc"), "j": list("pq"), "k": [10, 20]}
LOSSES = ["quadratic", "entropic", "chi2"]


def array(rng, dims, low=1.0, high=3.0):
    coords = {dim: COORDS[dim] for dim in dims}
    return xr.DataArray(
        rng.uniform(low, high, [len(labels) for labels in coords.values()]), coords, list(dims)
    )


def function(seed, names, depth=3):
    """A random linear function, which makes the same choices on a stand-in as on a Dataset."""

    def term(rng, d, depth):
        if not depth:
            return d[str(rng.choice(names))]
        x = term(rng, d, depth - 1)
        kind = rng.choice(
            "add sub sub scale divide shift sum sum mean sel isel diff group rename keep".split()
        )
        dims = sorted(dim for dim in x.dims if dim != "k" or rng.random() < 0.1)
        if kind in ("add", "sub"):
            other = term(rng, d, int(rng.integers(depth)))
            return x + other if kind == "add" else x - other
        if kind in ("scale", "divide", "shift"):
            other = array(rng, rng.permutation(list(COORDS))[: rng.integers(3)].tolist())
            other = other.isel(t=[2, 1, 3], missing_dims="ignore") if rng.random() < 0.3 else other
            return {"scale": lambda: other * x, "divide": lambda: x / other, "shift": lambda: other - x}[
                kind
            ]()
        if not dims or kind == "keep":
            return -x
        dim = str(rng.choice(dims))
        size = x.sizes[dim]
        if kind in ("sum", "mean"):
            return getattr(x, kind)(dim)
        if kind == "sel":
            return x.sel({dim: x[dim].values[rng.integers(size)]}, drop=True)
        if kind == "isel":
            return x.isel({dim: rng.permutation(size)[: max(size - 1, 1)]})
        if kind == "diff":
            return x.diff(dim, label=str(rng.choice(["upper", "lower"]))) if size > 1 else x
        new = dim + "x"
        if new in x.dims:
            return x
        if kind == "rename":
            return x.rename({dim: new})
        return x.groupby(xr.DataArray(np.arange(size) % 2, {dim: x[dim].values}, name=new)).sum()

    return lambda d: term(np.random.default_rng(seed), d, depth)


def generate(seed):
    rng = np.random.default_rng(seed)
    names = ["u", "v", "w"][: rng.integers(1, 4)]
    shapes = [["t", "i", "k"], ["k", "j", "t"], ["i", "j", "k"], ["t", "k"], ["t", "i"]]
    truth = xr.Dataset({name: array(rng, shapes[rng.integers(len(shapes))]) for name in names})
    if rng.random() < 0.4:
        truth = truth.map(lambda own: own.where(rng.random(own.shape) > 0.15))
    case = SimpleNamespace(
        names=names, loss=str(rng.choice(LOSSES)), margins={}, is_chunked=rng.random() < 0.3
    )
    case.data = truth.map(lambda own: own * rng.uniform(0.8, 1.25, own.shape))
    case.variance = truth.map(lambda own: own.copy(data=rng.uniform(0.01, 0.1, own.shape)))
    case.weights = (
        truth.map(lambda own: own.copy(data=rng.uniform(0.5, 2, own.shape))) if rng.random() < 0.5 else None
    )
    case.lower = {names[0]: truth[names[0]].fillna(0) * 0.95} if rng.random() < 0.3 else None
    case.measure = (
        array(rng, ["k"]) if rng.random() < 0.15 and all("k" in truth[name].dims for name in names) else None
    )
    case.is_single = len(names) == 1 and rng.random() < 0.7
    for number in range(rng.integers(1, 3)):
        of = function([seed, number], names)
        totals = of(truth).reset_coords(drop=True)
        kind = rng.choice(["hard", "hard", "soft", "cap"])
        case.margins[f"m{number}"] = {
            "hard": xrake.Margin(totals, of=of),
            "soft": xrake.Margin(
                totals + rng.normal(0, 0.3, totals.shape), of=of, weights=3.0, variance=0.02
            ),
            "cap": xrake.Margin(None, upper=totals + 0.01, of=of),
        }[kind]
    return case


def rake(case, data=None, margins=None, **options):
    data = case.data if data is None else data
    margins = margins or case.margins
    data = data.chunk(dict.fromkeys(data.dims, 1)) if case.is_chunked and options else data
    options |= {"loss": case.loss, "weights": case.weights, "lower": case.lower, "measure": case.measure}
    if not case.is_single:
        return data.rake(case.names, margins, **options).compute()
    (name,) = case.names
    options = {
        key: value[name] if isinstance(value, dict | xr.Dataset) else value for key, value in options.items()
    }
    margins = {
        key: xrake.Margin(**vars(own) | {"of": lambda x, of=own.of: of({name: x})})
        for key, own in margins.items()
    }
    result = data[name].rake(margins, **options).compute()
    return result.rename({key: f"{name}_{key}" for key in ("raked", "variance") if key in result})


def flat(case, values, fill=np.nan):
    """The cells that exist, of each variable in turn."""
    parts = []
    for name in case.names:
        own = case.data[name]
        given = (
            values.get(name, fill)
            if isinstance(values, dict | xr.Dataset)
            else fill
            if values is None
            else values
        )
        parts.append((given + 0 * own).transpose(*own.dims).values[own.notnull().values])
    return np.concatenate(parts)


def unflat(case, cells):
    """The reverse, with any further axis as the dim "unit"."""
    out = {}
    for name in case.names:
        own = case.data[name]
        values = np.full((*own.shape, *cells.shape[1:]), np.nan)
        values[own.notnull().values], cells = np.split(cells, [int(own.count())])
        out[name] = xr.DataArray(values, own.coords, [*own.dims, "unit"][: values.ndim])
    return xr.Dataset(out)


def solve(case):
    y, w, size = flat(case, case.data), flat(case, case.weights, 1.0), flat(case, case.measure, 1.0)
    x = cp.Variable(len(y))
    losses = {
        "quadratic": w @ cp.square(x - y) / 2,
        "chi2": (w * size / y) @ cp.square(x - y) / 2,
        "entropic": (w * size) @ cp.kl_div(x, y),
    }
    loss = losses[case.loss]
    constraints = [x >= flat(case, case.lower, -1e3)]
    equations = []
    for margin in case.margins.values():
        offset = margin.of(unflat(case, 0 * y))
        matrix = np.array(
            [(margin.of(unflat(case, unit)) - offset).values.ravel() for unit in np.eye(len(y))]
        ).T
        given = ((margin.upper if margin.values is None else margin.values) - offset).values.ravel()
        is_given = ~np.isnan(given)
        if not is_given.any():
            continue
        gaps = matrix[is_given] @ x - given[is_given]
        if margin.weights < np.inf:
            loss += margin.weights * cp.sum_squares(gaps) / 2
        elif margin.values is None:
            constraints.append(gaps <= 0)
        else:
            equations.append(np.column_stack([matrix, -given])[is_given])
    if equations:
        # The solver fails on equations that repeat each other.
        basis = orth(np.vstack(equations).T, 1e-10).T
        constraints += [basis[:, :-1] @ x + basis[:, -1] == 0] if len(basis) else []
    problem = cp.Problem(cp.Minimize(loss), constraints)
    try:
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    except cp.SolverError:
        problem.solve(cp.SCS, eps=1e-10)
    return x.value


def raked(case, result, kind="raked"):
    return flat(case, {name: result[f"{name}_{kind}"] for name in case.names})


def check_values(case):
    result = rake(case, variance=case.variance)
    with warnings.catch_warnings(action="ignore"):
        expected = solve(case)
    np.testing.assert_allclose(raked(case, result), expected, atol=2e-5)
    for name, margin in case.margins.items():
        totals = margin.of(unflat(case, raked(case, result)))
        found = result[f"fitted_{name}"].rename(
            {f"{dim}_{name}": dim for dim in totals.dims if f"{dim}_{name}" in result.dims}
        )
        xr.testing.assert_allclose(
            found.reset_coords(drop=True).transpose(*totals.dims), totals.reset_coords(drop=True), atol=1e-9
        )
    return result


def check_variances(case, result, step=1e-6):
    y = flat(case, case.data)
    base = raked(case, result)
    moves = [
        rake(case, unflat(case, y + step * unit)) for unit in np.diag(np.sqrt(flat(case, case.variance)))
    ]
    for name, margin in case.margins.items():
        for unit in np.eye(margin.values.size) if margin.variance else ():
            values = margin.values + step * np.sqrt(margin.variance) * unit.reshape(margin.values.shape)
            moves.append(
                rake(case, margins=case.margins | {name: xrake.Margin(**vars(margin) | {"values": values})})
            )
    expected = sum(((raked(case, moved) - base) / step) ** 2 for moved in moves)
    np.testing.assert_allclose(raked(case, result, "variance"), expected, atol=2e-5)


if __name__ == "__main__":
    warnings.simplefilter("error")
    first, count = map(int, sys.argv[1:3])
    verdicts = collections.Counter()
    for seed in range(first, first + count):
        try:
            case = generate(seed)
        except ValueError:
            verdicts["not valid in xarray"] += 1
            continue
        try:
            result = check_values(case)
            if seed % 10 == 0:
                check_variances(case, result)
            verdicts["right"] += 1
        except Exception as error:
            verdicts[type(error).__name__] += 1
            print(seed, repr(error)[:300])
    print(dict(verdicts))
