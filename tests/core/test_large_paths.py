"""The paths for large problems, made to serve small ones, against the general path and independent answers."""

import os
from unittest import mock

import numpy as np
import pytest
import sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrake
from tests import campaign, jobs, plain, workloads
from tests.reference import fast_paths, general_path
from xrake.chunked import slabs
from xrake.core import plan
from xrake.core.kernels import dispatch
from xrake.core.linear import direct, hessian, iterative, tiles
from xrake.core.operators.family import Family
from xrake.core.operators.nested import NestedSums
from xrake.core.operators.operator import Operator
from xrake.core.solvers import iterations
from xrake.core.system import Settings
from xrake.core.uncertainty import independent

seeds = st.integers(0, 10**6)
LOSSES = ["entropic", "gras", "chi2", "quadratic", "logistic", xrake.Power(0.5), xrake.Power(-1)]


@pytest.fixture(scope="module", params=["compiled", "numpy"], autouse=True)
def kernels(request):
    with mock.patch.dict(os.environ, XRAKE_KERNELS="1" if request.param == "compiled" else "0"):
        xrake.load_kernels()
        yield request.param == "compiled"


def same(call, rtol=1e-8, names=None):
    """Check that a call gives the same variables on the paths for large problems as on the general one."""
    with fast_paths():
        fast = call()
    with general_path():
        slow = call()
    assert list(fast.data_vars) == list(slow.data_vars)
    for name in names or set(slow.data_vars) - {"iterations", "residual"}:
        assert fast[name].dims == slow[name].dims
        expected = slow[name].as_numpy().values
        atol = rtol * np.abs(expected[np.isfinite(expected)]).max(initial=1e-3) / 10
        assert_allclose(fast[name].as_numpy(), expected, rtol, atol, err_msg=name)
    return fast


def never(module, name):
    return mock.patch.object(module, name, side_effect=AssertionError(f"{name} was called"))


@pytest.mark.parametrize("seed", range(0, 380, 7))
def test_hard_problems_are_solved(seed):
    with fast_paths():
        assert campaign.judge(campaign.generate(seed)) == ("right", None)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("nation", {"count": 200, "states": 7}),
        ("retail", {"items": 700, "horizons": 2}),
        ("survey", {"people": 40_000}),
        ("regression", {"people": 5000}),
        ("flows", {"zones": 8000, "count": 40_000}),
        ("inventory", {"lats": 120}),
        ("inventory_twice", {"lats": 120}),
    ],
)
def test_jobs_agree_with_plain_numpy(name, size):
    data, call = getattr(jobs, name)(**size)
    raked = data.rake(**call).raked.data
    found = raked.data if isinstance(raked, sparse.COO) else raked
    assert_allclose(found, getattr(plain, name)(data, call), 1e-7, 1e-8)


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("feature", ["plain", "weights", "zeros", "bounds", "measure", "fixed", "soft"])
def test_the_compiled_newton_step(loss, feature, kernels):
    rng = np.random.default_rng(1)
    data = workloads.counties(140).transpose("race", "county", "cause")
    cells = data[1:, 1:, 1:]
    options = {"hard": {"county": 0}, "loss": loss}
    if loss == "logistic":
        options |= {"lower": 0, "upper": 4 * data.max()}
    if feature == "weights":
        options["weights"] = data.copy(data=rng.lognormal(0, 1, data.shape))
    elif feature == "zeros":
        cells.values[rng.random(cells.shape) < 0.03] = 0
        data[2, 7] = 0
    elif feature == "bounds":
        options |= (
            {"lower": 0.5 * cells, "upper": 2 * cells}
            if loss == "logistic"
            else {"lower": 0.8 * cells, "upper": 1.15 * cells}
        )
    elif feature == "measure":
        options["measure"] = (cells[:, :, 0].drop_vars("cause") > 0.1) * 1.0
    elif feature == "fixed":
        options["weights"] = xr.where(cells > 300, np.inf, 1.0)
    elif feature == "soft":
        options["hard"] = False
    result = same(lambda: data.rake(variance=data / 10, return_covariance=False, **options), 1e-7)
    if kernels and feature in ("plain", "weights", "fixed", "soft"):
        with fast_paths(), never(iterations, "_by_newton"):
            assert_allclose(data.rake(**options).raked, result.raked, 1e-12)


def test_the_compiled_step_leaves_what_it_cannot_solve_to_the_general_one():
    data = workloads.counties(300)
    data[1:, 0, 0] *= [1e-30, 1, 1e30]
    data[0, 0, 0] = np.nan
    same(lambda: data.rake(hard={"county": 0}, aggregate=dict.fromkeys(data.dims, 0)), names=["raked"])


@pytest.mark.filterwarnings("ignore:The entropic loss holds a soft total of 0")
@pytest.mark.parametrize("hard_totals_vary", [False, True])
def test_monte_carlo_on_large_draws_rakes_each_one(hard_totals_vary):
    draws = workloads.counties(900, draws=6)
    # Some draws differ from their mean in a zero, or in the hard totals, and so need a presolve of their own.
    draws[:, 1, 1, 5] = draws[2, 2, 0, 9] = 0
    if hard_totals_vary:
        draws[:2, :, 0, 0] *= np.array([[0.9], [1.1]])
    draws = draws.transpose("cause", "draw", ...)
    result = draws.rake(hard={"county": 0}, draws="draw", uncertainty="monte_carlo")
    with general_path():
        each = draws.rake(hard={"county": 0}).raked
    assert_allclose(result.raked_draws, each, 1e-8)
    assert_allclose(result["variance"], each.var("draw", ddof=1), 1e-6, 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_variance_of_tiles_with_missing_cells_and_empty_groups(seed):
    data, call = jobs.small_areas(60, seed)
    data[1:3, 5, 4] = data[3, 4, 4] = data[1, 5, 9] = np.nan
    data[2, 5, 4] = data[3, 5, 4]
    with never(independent, "_by_stages"):
        found = data.rake(return_covariance=False, **call)
    with general_path():
        slopes = data.rake.problem(**call).jacobian()
    variance = call["variance"].rename({dim: f"{dim}_2" for dim in data.dims})
    assert_allclose(found["variance"], xr.dot(slopes**2, variance).where(found.raked.notnull()), 1e-7, 1e-20)


@given(seeds)
def test_nested_factors_are_the_operator(seed):
    rng = np.random.default_rng(seed)
    shape = (4, 300)
    families = []
    for _ in range(rng.integers(1, 4)):
        size = rng.integers(1, 60)
        codes = rng.integers(-rng.integers(2), size, [rng.choice([1, 4]), 300])
        for rank in range(rng.integers(1, 4)):
            families.append(Family(size, codes, rank=rank))
            coarser = rng.integers(1, size + 1)
            # Some cells skip a level, as in a ragged tree.
            skipping = rng.integers(-1, coarser, codes.shape)
            codes = np.where(codes < 0, skipping, rng.integers(-rng.integers(2), coarser, size)[codes])
            size = coarser
    matrix = Operator(shape, families).matrix.toarray()
    sums = NestedSums.of(shape, families)
    for columns in (1, 3):
        cells = rng.random((1200, columns))
        totals = rng.random((len(matrix), columns))
        with fast_paths():
            assert_allclose(sums.matvec(cells), matrix @ cells, 1e-12)
            assert_allclose(sums.rmatvec(totals), matrix.T @ totals, 1e-12)
        holds = matrix[:, :, None] > 0
        assert_allclose(sums.largest(cells), np.where(holds, cells, 0).max(axis=1))
        assert_allclose(sums.least(totals), np.where(holds, totals[:, None], np.inf).min(axis=0))


@pytest.mark.parametrize(
    "job", [jobs.nation(20, 3), jobs.survey(3000), jobs.flows(100, 600)], ids=["3", "8", "2"]
)
def test_the_iteration_solves_the_hessian(job):
    data, call = job
    rng = np.random.default_rng(0)
    with fast_paths(), np.errstate(all="ignore"), mock.patch.object(hessian, "choose", return_value=None):
        rows = plan.reduce(data.rake.problem(**call)._model.system, Settings()).rows
        curvature = rng.lognormal(0, 1, (rows.cells, 2))
        dual_diagonal = np.where(rng.random((rows.count, 2)) < 0.1, np.inf, 1.0)
        rhs = rng.normal(size=(rows.count, 2, 2))
        found = hessian.factorize(rows, curvature, dual_diagonal)(rhs)
    for column in range(2):
        kept = dual_diagonal[:, column] < np.inf
        matrix = rows.matrix.tocsr()[kept]
        dense = (matrix * curvature[:, column] @ matrix.T).toarray() + np.eye(kept.sum())
        assert_allclose(found[kept, column], np.linalg.solve(dense, rhs[kept, column]), 1e-8, 1e-9)
        assert not found[~kept, column].any()


def test_crossed_trees_need_no_factor():
    data, call = jobs.nation(100, 5)
    with never(direct, "_cheapest"):
        assert data.rake(**call)["residual"] < 1e-10


def test_a_slow_iteration_gives_way_to_a_factor():
    # A chain of overlapping pairs takes conjugate gradients about as many steps as it is long.
    count = 40_000
    rng = np.random.default_rng(0)
    links = {"left": ("cell", np.arange(count) // 2), "right": ("cell", (np.arange(count) + 1) // 2)}
    truth = xr.DataArray(rng.uniform(1, 2, count), links, "cell")
    margins = [truth.groupby(name).sum() for name in links]
    result = xr.ones_like(truth).rake(margins)
    assert_allclose(result.raked, truth, 1e-6)
    assert result["iterations"] < 15


def test_a_batch_with_one_hessian_is_factored_once():
    rng = np.random.default_rng(0)
    truth = xr.DataArray(rng.lognormal(0, 1, (400, 9, 8, 7)), dims=["run", "a", "b", "c"])
    data = truth * rng.lognormal(0, 0.2, truth.shape)
    margins = [truth.sum(dim) for dim in "abc"]
    factor = mock.patch.object(tiles.Tiles, "factor", autospec=True, side_effect=tiles.Tiles.factor)
    with factor as calls, mock.patch("xrake.core.threads._MOST_THREADS", 1):
        raked = data.rake(margins, loss="quadratic").raked
    assert calls.call_count == 1
    # Least squares keeps only the data's three-way interaction.
    interaction = data - truth
    for dim in "abc":
        interaction = interaction - interaction.mean(dim)
    assert_allclose(raked, truth + interaction, 1e-9, 1e-11)


@pytest.mark.parametrize("error", [0, 1e-8, 1e-3])
def test_totals_that_agree_only_in_their_grand_total_are_still_reconciled(error):
    rng = np.random.default_rng(0)
    truth = xr.DataArray(rng.lognormal(0, 1, (6, 5, 4)), dims=list("abc"))
    margins = [truth.sum(dim) for dim in "abc"]
    margins[0][:2, 0] += [error, -error]
    call = lambda: np.sqrt(truth).rake(margins, loss="chi2", errors="flag")  # noqa: E731
    result = same(call, names=["raked", "role_margin0", "solver_status"])
    assert result.solver_status == (error > 1e-6)


@pytest.mark.parametrize("loss", ["entropic", "chi2", "quadratic"])
@pytest.mark.parametrize("twist", ["none", "signed", "collinear", "not given", "grouped", "transposed"])
def test_dense_coefficients(loss, twist):
    rng = np.random.default_rng(0)
    x = xr.DataArray(rng.random((200, 5)), dims=["person", "control"])
    design = xr.DataArray(rng.uniform(1, 2, 200), {"sex": ("person", np.arange(200) % 2 + 1)}, "person")
    truth = design * rng.lognormal(0, 0.2, 200)
    if twist == "signed":
        x -= 0.5
    if twist == "collinear":
        x[:, 4] = x[:, 0] + x[:, 1]
    totals = xr.dot(x, truth).where((np.arange(5) != 2) | (twist != "not given"))
    margins = [xrake.Margin(totals, coefficients=x.T.copy() if twist == "transposed" else x)]
    if twist == "grouped":
        margins.append(truth.groupby("sex").sum())
    same(lambda: design.rake(margins, loss=loss, variance=design), names=["raked", "variance"])


@pytest.mark.filterwarnings("ignore::xrake.RakeWarning")
@given(
    seeds, st.permutations(["time", "sector", "lat", "lon"]), st.sampled_from(["entropic", "chi2", "gras"])
)
def test_collapsed_classes(seed, order, loss):
    rng = np.random.default_rng(seed)
    sizes = {"time": 12, "sector": 2, "lat": 9, "lon": 20}
    country = rng.integers(1, 4, 18).repeat(10) if rng.random() < 0.5 else rng.integers(1, 4, 180)
    coords = {
        "sector": ["a", "b"],
        "half": ("time", np.arange(12) // 6),
        "country": (("lat", "lon"), country.reshape(9, 20)),
    }
    values = rng.lognormal(0, 1, [*sizes.values()]) * rng.choice([1, 1, 1, 1, 0, np.nan], [*sizes.values()])
    if loss != "entropic":
        values *= rng.choice([1, 1, 1, 1, -1], values.shape)
    data = xr.DataArray(values.astype(rng.choice(["f4", "f8"])), coords, list(sizes))
    data = data.transpose(*order).copy(data=np.array(data.transpose(*order), order=rng.choice(["C", "F"])))

    def random_over(dims):
        return xr.DataArray(rng.uniform(1, 2, [sizes[dim] for dim in dims]), dims=dims)

    measure = random_over([[], ["lat"], ["lat", "lon"], ["time", "lat"]][rng.integers(4)])
    measure = measure.where(measure < 1.9, 0) if measure.ndim else measure
    truth = data * measure * random_over(["time", "sector", "lat"])
    by_country = truth.groupby("country").sum()
    choices = [
        [by_country.sum("time").isel(sector=[1, 0], country=[2, 0])],
        [by_country.groupby("half").sum().sum("sector")],
        [by_country.sum(["time", "sector"]), truth.sum(["lat", "lon", "sector"]).drop_vars("half")],
        [xrake.Margin(by_country.sum("time") / 500, how="mean")],
    ]
    margins = choices[rng.integers(4)]
    options = {"measure": measure, "loss": loss, "uncovered": rng.choice(["keep", "zero", "nan"]).item()}
    if rng.random() < 0.3:
        options["weights"] = random_over(["time"])
    elif loss == "entropic" and len(margins) == 1:
        options |= {"variance": abs(data) + 1}

    with fast_paths():
        assert data.rake.problem(margins, **options)._collapsed is not None
    with mock.patch.multiple(slabs, _SLAB=500, _SHORTEST_STRETCH=4):
        names = [
            "raked",
            "uncovered",
            "fitted_margin0",
            "role_margin0",
            *["variance", "observed_variance"] * ("variance" in options),
        ]
        same(lambda: data.rake(margins, return_covariance=False, **options), names=names)


@pytest.mark.parametrize(("value", "words"), [(-1, "negative value at"), (np.inf, "infinite at")])
def test_a_collapsed_problem_refuses_bad_cells_by_label(value, words):
    data, totals = workloads.grid(2, 300)
    data[1, 150, 7] = value
    with pytest.raises(xrake.InputError, match=f"{words} .*sector=2, lat=0.2999.*lon=-175.5"):
        data.rake.problem(totals)


def test_a_collapsed_problem_meets_its_totals_after_the_data_is_edited():
    data, totals = workloads.grid(2, 300)
    problem = data.rake.problem(totals)
    data.values[:, :45] *= 3
    assert_allclose(problem.solve().raked.groupby("country").sum(), totals, 1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_collapsed_factor_may_be_beyond_the_floats(scale):
    data, totals = workloads.grid(2, 300)
    assert_allclose((data / scale).rake(totals * scale).raked / scale, data.rake(totals).raked, 1e-10)


def test_many_right_hand_sides_go_straight_to_a_factor():
    data, call = jobs.survey(40_000)
    with mock.patch.object(
        iterative._Schur, "solve", autospec=True, side_effect=iterative._Schur.solve
    ) as calls:
        data.rake(call["margins"][-2:], variance=1.0)
    assert calls.call_count < 20


def test_the_measure_of_a_grid_is_not_expanded():
    data, call = jobs.inventory(200)
    with never(xrake.problem.Problem, "_model"):
        assert data.rake(**call)["residual"] < 1e-10


@pytest.mark.parametrize("loss", ["entropic", "quadratic"])
def test_a_large_infeasible_table_is_refuted_by_its_clusters(loss):
    table, (rows, columns) = workloads.two_way(200, 150, 1)
    upper = xr.full_like(table, np.inf)
    table[:120, 30:] = upper[:120, 30:] = 0
    with never(plan, "explain"), pytest.raises(xrake.InfeasibleError, match="cannot all be met") as caught:
        (table / table.sum()).rake([rows, columns], loss=loss, lower=0, upper=upper)
    assert rows[:120].sum() > columns[:30].sum()
    assert "consistency_tol" not in str(caught.value)


@given(seeds)
def test_the_exponential(seed):
    rng = np.random.default_rng(seed)
    theta = np.append(
        rng.normal(0, 10.0 ** rng.integers(-8, 3), 1000).clip(-700, 700), [0, np.nan, -np.inf, 900]
    )
    y = np.append(rng.lognormal(0, 1, 1003), 1e-300)
    with fast_paths():
        found = dispatch.times_exp(y, theta)
    assert_allclose(found, (y * np.exp(theta.astype(np.longdouble))).astype(float), 7e-16)
    assert found[1000] == y[1000]
