"""The answers of tempdisagg, G-Series, FoReco and R's survey."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrake
from tests.shared import ROOT, SHARED

CONTROLS = {
    "synthetic": {"sex": {"f": 3800, "m": 3700}, "age": {"a": 2500, "b": 2400, "c": 2600}},
    "api": {"stype": {"E": 4421, "H": 755, "M": 1018}, "sch.wide": {"No": 1072, "Yes": 5122}},
}


def peer(name):
    """The made-up cases are the project's own, and the others are other people's."""
    if "synthetic" in name:
        return ROOT / "tests/data/peers" / name
    if not SHARED.is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return SHARED / "peers" / name


@pytest.mark.parametrize(("name", "rho"), [("synthetic", 0.9), ("swisspharma", 0.729)])
@pytest.mark.parametrize("kind", ["proportional", "additive"])
@pytest.mark.parametrize("variant", ["", "_order2", "_rho", "_mean"])
def test_series(name, rho, kind, variant):
    table = pd.read_csv(peer(f"series_{name}.csv"))
    series = xr.DataArray(table.indicator.values, {"year": ("time", table.year.values)}, "time")
    margin = xrake.Margin(table.groupby("year").total.first(), how="mean" if variant == "_mean" else "sum")
    smooth = xrake.Smooth("time", order=1 + (variant == "_order2"), rho=rho if variant == "_rho" else 1)
    if kind + variant == "additive_mean":
        margin = xrake.Margin(margin.values / table.period.max(), how="mean")
        variant = ""
    raked = series.rake(margin, smooth=smooth, loss="additive" if kind == "additive" else "chi2").raked
    assert_allclose(raked, table[kind + variant], 1e-8)


@pytest.mark.parametrize(
    ("name", "case"),
    [
        (name, case)
        for name in ("synthetic", "tourism")
        for case in ("wls", "shr", "shr_nonnegative", "shr_immutable")
    ]
    + [("synthetic", "sam")],
)
def test_forecasts(name, case):
    forecasts = xr.load_dataset(peer(f"forecasts_{name}.nc"))
    call = {
        "hierarchy": {"place": "parent"},
        "aggregate": {"purpose": "All"},
        "hard": False,
        "loss": "quadratic",
        "weights": "inverse_variance" if case == "wls" else "inverse_covariance",
        "covariance": xrake.Residuals("errors", "time", shrink=0 if case == "sam" else "auto"),
    }
    if case == "shr_nonnegative":
        call["lower"] = 0
    if case == "shr_immutable":
        last = forecasts.base.where(
            (forecasts.place == forecasts.place[-1]) & (forecasts.purpose == forecasts.purpose[-1])
        )
        call |= {"hard": {"place": forecasts.place.item(0), "purpose": "All"}, "lower": last, "upper": last}
    result = forecasts.rake("base", **call)
    assert_allclose(result.raked, forecasts[case], 1e-6, 1e-6)
    assert result.shrink.dims == ("horizon",)


def survey(name):
    people = xr.Dataset.from_dataframe(pd.read_csv(peer(f"survey_{name}.csv")))
    labels = [column for column in ("sex", "age", "stype", "sch.wide") if column in people]
    return people.set_coords(labels)


@pytest.mark.parametrize(
    ("name", "case"),
    [
        *[("synthetic", case) for case in ("design", "linear", "raking", "hh_linear", "hh_raking")],
        *[("apiclus1", case) for case in ("design", "linear", "raking", "cluster_linear", "cluster_raking")],
        *[("apistrat", case) for case in ("design", "linear", "raking")],
    ],
)
def test_surveys(name, case):
    people = survey(name)
    if name == "synthetic":
        weight, of_mean, of_total, design = "d", "y", "y", {"cluster": "hh", "strata": "stratum"}
        margins = CONTROLS[name] | {"x": xrake.Margin(165000, coefficients="x")}
    else:
        weight, of_mean, of_total = "pw", "api00", "enroll"
        design = {"fpc": "fpc"} | ({"cluster": "dnum"} if name == "apiclus1" else {"strata": "stype"})
        margins = CONTROLS["api"] | {"api99": xrake.Margin(3914069, coefficients="api99")}
    if case.startswith("cluster"):
        margins = {"stype": margins["stype"]}
    problem = people.rake.problem(
        weight,
        np.nan if case == "design" else margins,
        loss="chi2" if case.endswith("linear") else "entropic",
        same=design["cluster"] if "_" in case else None,
    )
    if case != "design":
        assert_allclose(problem.solve().raked, people[case], 1e-6)

    expected = pd.read_csv(ROOT / "tests/data/peers/survey_estimates_synthetic.csv")
    if name != "synthetic":
        expected = pd.read_csv(peer("survey_estimates.csv"))
    expected = expected.set_index(["survey", "case"]).loc[name, case]
    for how, values, column in (("mean", of_mean, "mean"), ("sum", of_total, "total")):
        found = problem.estimate(values, how, **design)
        assert_allclose(found.estimate, expected[column], 1e-6)
        # After raking, survey regresses with the design weights, which is not the derivative.
        assert_allclose(found.standard_error, expected[f"{column}_se"], 0.1 if "raking" in case else 1e-6)
