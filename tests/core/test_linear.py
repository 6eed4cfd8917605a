"""Every linear solver against a dense solve, and the choice between them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import workloads
from tests.reference import Table
from xrake.core.linear import direct
from xrake.core.linear import hessian as linear
from xrake.core.linear.blocks import Arrowhead
from xrake.core.operators.structure import stage
from xrake.core.presolve.reduce import presolve
from xrake.core.system import Settings

METHODS = {
    "dense": lambda rows, batch: Arrowhead(rows, None),
    "blocks": lambda rows, batch: Arrowhead(rows, stage(rows, [], rows.by_fineness[:-1] or rows.by_fineness)),
    "diagonal": lambda rows, batch: Arrowhead(rows, stage(rows, [], rows.by_fineness[:1])),
    "sparse": lambda rows, batch: direct._sparse(rows),
    "iterative": lambda rows, batch: None,
}


def rows_of(problem):
    with np.errstate(all="ignore"):
        return presolve(problem._model.system, Settings()).rows


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("batch", [1, 3, 70])
def test_solves_the_hessian(method, batch, monkeypatch):
    monkeypatch.setattr(linear, "choose", METHODS[method])
    rows, rng = rows_of(workloads.counties(4).rake.problem(hard={"county": 0})), np.random.default_rng(0)
    curvature, extra = rng.lognormal(0, 1, (rows.cells, batch)), rng.random((rows.count, batch))
    extra[5, 0] = np.inf
    rhs, matrix = rng.normal(size=(rows.count, batch, 2)), rows.matrix.toarray()
    found = linear.factorize(rows, curvature, extra)(rhs)
    for column in range(batch):
        on = np.isfinite(extra[:, column])
        hessian = matrix[on] * curvature[:, column] @ matrix[on].T + np.diag(extra[on, column])
        assert_allclose(found[on, column], np.linalg.solve(hessian, rhs[on, column]), 1e-8, 1e-10)
        assert not found[~on, column].any()


@pytest.mark.filterwarnings("ignore:The totals do not determine")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("number", range(8))
def test_rakes_with_redundant_totals_and_missing_cells(method, number, monkeypatch):
    table = Table(number, missing=number % 2, shape=(4, 4, 3))
    variance = table.array(table.values**2)
    usual = table.rake(variance=variance)
    monkeypatch.setattr(linear, "choose", METHODS[method])
    result = table.rake(variance=variance)
    known = result.raked.notnull().values
    assert_allclose(result.raked.values[known], table.expected()[known], 1e-8, 1e-9)
    assert_allclose(result["variance"], usual["variance"], 1e-6, 1e-8)


def test_finds_the_blocks_whatever_the_dims_are_called():
    data = workloads.counties(500).rename(county="p", cause="q", race="r").transpose("p", "r", "q")
    method = linear.choose(rows_of(data.rake.problem(hard={"p": 0})), 1)
    assert (method.count, method.size, method.edge) == (500, 9, 3)


def test_finds_the_blocks_of_a_stored_matrix(general):
    method = linear.choose(rows_of(workloads.counties(500).rake.problem(hard={"county": 0})), 1)
    assert (method.count, method.size, len(method.border)) == (500, 9, 3)
