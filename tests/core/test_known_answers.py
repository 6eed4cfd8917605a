"""Problems whose answers have a closed form. Each is derived here, and needs no solver and no outside data.

At the solution, each free cell has w f'(x) = m, where m is the sum of its totals' multipliers, negated.
"""

import math
from fractions import Fraction

import numpy as np
import pytest
import xarray as xr

import xrake

# The solver is asked for nearly all the digits of a float, and may lose one more on the way to the answer.
TOL = 1e-14
RTOL = 1e-13


@pytest.fixture(params=["auto", "newton"])
def rake(request):
    """Rake to full precision, by a shortcut where there is one and then by the general solver."""

    def run(data, margins=None, **keywords):
        return data.rake(margins, method=request.param, tol=TOL, **keywords)

    return run


def floats(values):
    return np.array(values, dtype=float)


def vector(values, dim="item"):
    return xr.DataArray(floats(values), dims=[dim])


def table(values):
    return xr.DataArray(floats(values), dims=["row", "column"])


def assert_equals(found, expected):
    """Compare to near machine precision. An expected zero is judged by the largest value."""
    expected = floats(expected)
    tolerance = RTOL * np.where(expected == 0, abs(expected).max(), abs(expected))
    assert found.shape == expected.shape
    assert (abs(found.values - expected) <= tolerance).all(), f"{found.values!r} is not {expected!r}"


# Each loss, with one total.


def test_entropic_loss_scales_by_one_factor(rake):
    # log(x / y) = m for every cell, so the factor is 15 / 10.
    result = rake(vector([1, 2, 0, 7]), 15.0)
    assert_equals(result.raked, [1.5, 3, 0, 10.5])
    assert_equals(result.multiplier_margin0, -math.log(1.5))


def test_entropic_loss_with_weights(rake):
    # With f = exp(m), the weight 1 gives the factor f and the weight 1/2 gives f². Then 3 f + 2 f² = 10.
    factor = (math.sqrt(89) - 3) / 4
    result = rake(vector([3, 2]), 10.0, weights=vector([1, 0.5]))
    assert_equals(result.raked, [3 * factor, 2 * factor**2])
    assert_equals(result.multiplier_margin0, -math.log(factor))


def test_chi2_loss(rake):
    # x = y + m |y| / w. The |y| / w are 2, 3 and 1, and the cells lack 3, so m = 1/2.
    result = rake(vector([2, 6, -4]), 7.0, weights=vector([1, 2, 4]), loss="chi2")
    assert_equals(result.raked, [3, 7.5, -3.5])
    assert_equals(result.multiplier_margin0, -0.5)


def test_quadratic_loss(rake):
    # x = y + m / w. The 1 / w add up to 7/4, and the cells lack 7, so m = 4.
    result = rake(vector([0, 6, -4]), 9.0, weights=vector([1, 2, 4]), loss="quadratic")
    assert_equals(result.raked, [4, 8, -3])
    assert_equals(result.multiplier_margin0, -4)


def test_logistic_loss(rake):
    # The odds (x - 1) / (5 - x) of every cell grow by exp(m). Three times 1/3, 1 and 3 are 1, 3 and 9.
    result = rake(vector([2, 3, 4]), 11.6, loss="logistic", lower=1, upper=5)
    assert_equals(result.raked, [3, 4, 4.6])
    assert_equals(result.multiplier_margin0, -math.log(3))


def test_gras_loss(rake):
    # Positive cells are multiplied by f = exp(m), and negative ones divided by it. Then 5 f - 4 / f = 6.
    factor = (3 + math.sqrt(29)) / 5
    result = rake(vector([2, 3, -4]), 6.0, loss="gras")
    assert_equals(result.raked, [2 * factor, 3 * factor, -4 / factor])
    assert_equals(result.multiplier_margin0, -math.log(factor))


@pytest.mark.parametrize(
    "alpha, m, expected",
    [
        # x = y (1 + alpha m / w)^(1 / alpha), for y = 3 and 9, and w = 1 and 2.
        (2, 3, [3 * math.sqrt(7), 18]),
        (0.5, 4, [27, 36]),
        (-0.5, 1, [12, 16]),
        (-1, 0.5, [6, 12]),
    ],
)
def test_power_loss(rake, alpha, m, expected):
    result = rake(vector([3, 9]), sum(expected), weights=vector([1, 2]), loss=xrake.Power(alpha))
    assert_equals(result.raked, expected)
    assert_equals(result.multiplier_margin0, -m)


def test_variance_of_scaling(rake):
    # x1 = T y1 / (y1 + y2) has the derivatives 3/2 by y1, -1/2 by y2 and 1/4 by T, and x2 = T - x1.
    # With the variances 1, 2 and 4, the cells give 9/4 + 2/4 to each, and T gives 4/16 and 36/16.
    result = rake(vector([1, 3]), xrake.Margin(8.0, variance=4.0), variance=vector([1, 2]))
    assert_equals(result.raked, [2, 6])
    assert_equals(result.covariance, [[3, -2], [-2, 5]])


# Two by two, with both margins.


@pytest.mark.parametrize("odds_ratio", [1 / 100, 2 / 3, 2, 50])
def test_two_by_two_table_keeps_its_odds_ratio(rake, odds_ratio):
    # With rows of 6 and 4 and columns of 3 and 7, the cells are a, 6 - a, 3 - a and 1 + a. Scaling keeps the
    # odds ratio r, so a (1 + a) = r (6 - a) (3 - a), or (1 - r) a² + (1 + 9 r) a - 18 r = 0.
    linear = 1 + 9 * odds_ratio
    discriminant = linear**2 + 72 * odds_ratio * (1 - odds_ratio)
    a = 36 * odds_ratio / (linear + math.sqrt(discriminant))

    seed = table([[6 * odds_ratio, 2], [3, 1]])
    result = rake(seed, [vector([6, 4], "row"), vector([3, 7], "column")])
    assert_equals(result.raked, [[a, 6 - a], [3 - a, 1 + a]])


# Least squares, in exact fractions.


def test_least_squares_with_both_margins(rake):
    # Each cell gets a third of its row's gap (4, 1) and half of its column's (2, 0, 3), less a sixth of 5.
    margins = [vector([10, 16], "row"), vector([7, 7, 12], "column")]
    result = rake(table([[1, 2, 3], [4, 5, 6]]), margins, loss="quadratic")
    sixths = [[15, 15, 30], [27, 27, 42]]
    assert_equals(result.raked, np.array(sixths) * Fraction(1, 6))


def test_least_squares_with_a_soft_total(rake):
    # Every cell moves by m, and the total of weight 2 by -m / 2. So 3 m + m / 2 is the gap 10 - 6, and m = 8/7.
    # Then x1 = y1 + 2 (T - y1 - y2 - y3) / 7, whose variance is (25 + 4 + 4 + 4 / 2) / 49.
    total = xrake.Margin(10.0, weights=2.0, variance=0.5)
    result = rake(vector([1, 2, 3]), total, loss="quadratic", variance=1.0)
    assert_equals(result.raked, [Fraction(15, 7), Fraction(22, 7), Fraction(29, 7)])
    assert_equals(result.fitted_margin0, Fraction(66, 7))
    assert_equals(result["variance"], [Fraction(5, 7)] * 3)
    assert_equals(result.variance_margin0, Fraction(3, 7))


def test_least_squares_with_a_missing_cell(rake):
    # The cells are a, 6 - a, 3 - a and 1 + a. The three observed ones put a at 6 - 4, 3 - 2 and 2 - 1.
    # So a is the mean of those, 4/3, and its variance is 1/3.
    margins = [vector([6, 4], "row"), vector([3, 7], "column")]
    result = rake(table([[np.nan, 4], [2, 2]]), margins, loss="quadratic", missing="impute", variance=1.0)
    a = Fraction(4, 3)
    assert_equals(result.raked, [[a, 6 - a], [3 - a, 1 + a]])
    assert_equals(result["variance"], np.full((2, 2), Fraction(1, 3)))


def test_least_squares_with_an_active_bound(rake):
    # Without its bound the first cell would fall below 0. At 0, it leaves the others an excess of 5, of which
    # the weights 1 and 2 take 2/3 and 1/3. So x2 = (y2 - 2 y3 + 2 T) / 3, whose variance is (2 + 4 * 3) / 9.
    result = rake(
        vector([1, 6, 9]),
        10.0,
        weights=vector([1, 1, 2]),
        loss="quadratic",
        lower=0,
        variance=vector([1, 2, 3]),
    )
    assert_equals(result.raked, [0, Fraction(8, 3), Fraction(22, 3)])
    assert_equals(result.multiplier_margin0, Fraction(10, 3))
    variance = Fraction(14, 9)
    assert_equals(result.covariance, [[0, 0, 0], [0, variance, -variance], [0, -variance, variance]])


# A tree, in which all = a + b and b = b1 + b2.


def tree(values):
    coords = {"node": ["all", "a", "b", "b1", "b2"], "parent": ("node", ["", "all", "all", "b", "b"])}
    return xr.DataArray(floats(values), coords, ["node"])


def test_tree_of_hard_totals_is_shared_out_from_the_top(rake):
    # a gets what b leaves of all, and b1 and b2 share b as 1 to 2.
    result = rake(tree([20, 5, 12, 3, 6]), hierarchy={"node": "parent"})
    assert_equals(result.raked, [20, 8, 12, 4, 8])


def test_tree_with_a_soft_node_under_the_entropic_loss(rake):
    # b1 and b2 share b as 1 to 3, so log(b / 4) + log(b / 9) = m, and b = 6 exp(m / 2). With a = 2 exp(m)
    # and f = exp(m / 2), the total is 2 f² + 6 f = 20, so f = 2.
    result = rake(tree([20, 2, 9, 1, 3]), hierarchy={"node": "parent"}, hard={"node": "all"})
    assert_equals(result.raked, [20, 8, 12, 3, 9])


def test_tree_by_least_squares(rake):
    # Upwards: b is seen as 10, with variance 1, and as 3 + 4, with variance 2, which pool to 9 with variance 2/3.
    # Downwards: a and b share the gap 20 - 5 - 9 as 1 to 2/3, and b1 and b2 share b - 7 equally.
    # Under the hard total, a and b have the variance 1 / (1 + 3/2). Then b1 = b / 2 + (y1 - y2) / 2.
    result = rake(
        tree([20, 5, 10, 3, 4]),
        hierarchy={"node": "parent"},
        hard={"node": "all"},
        loss="quadratic",
        variance=tree([0, 1, 1, 1, 1]),
    )
    assert_equals(result.raked, [20, Fraction(43, 5), Fraction(57, 5), Fraction(26, 5), Fraction(31, 5)])
    assert_equals(result["variance"], [0, Fraction(2, 5), Fraction(2, 5), Fraction(3, 5), Fraction(3, 5)])
