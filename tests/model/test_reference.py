"""Right answers from R (../shared/reference), from the paper, and from a per-area SciPy fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from paper_recipe import local_fit, log_density
from support import FAMILIES, fit_grid, grid_areas, shared_file

CASES = {
    "scotland_poisson_b65": ("cases ~ aff", "poisson", {"exposure": "expected"}, 65),
    "spain_binomial_b1.1": ("poor ~ female + labour", "binomial", {"trials": "n"}, 1.1),
    "phoenix_gaussian_b25": (
        "income ~ renter + hispanic",
        "gaussian",
        {"variance": "variance"},
        25,
    ),
}

# The Scottish data, cases ~ aff, with a Gaussian kernel of 65 km between centroids on the British
# National Grid. R 4.2 maximised each area's weighted dnbinom likelihood with nlminb. The areas
# include the highest estimate, the largest exposure, a count of zero and a fit on the boundary.
SCOTLAND_IN_R = pd.DataFrame.from_dict(
    {
        "Skye-Lochalsh": (0.2091576, 8.744172, 2.557618, 5.501438, 1.261855),
        "Edinburgh": (-0.4238371, 3.76631, 4.882684, 0.4015374, 0.01222777),
        "Glasgow": (-0.5229074, 3.546137, 7.689329, 0.337778, 0.006150002),
        "Tweeddale": (-0.458729, 3.868678, 5.401282, 0.6603397, 0.1222561),
        "Shetland": (1.075365, 0.5382994, np.inf, 3.043614, 0),
    },
    orient="index",
    columns=["sv_beta_intercept", "sv_beta_aff", "sv_nu", "sv_estimate", "sv_mse"],
)
SCOTLAND_CV_IN_R = -160.7295


def test_scottish_local_fits_match_values_from_r(scotland):
    options = {"bandwidth": 65_000, "distance": "planar", "mse": "naive"}
    fit = scotland.svnef.fit("cases ~ aff", family="poisson", exposure="expected", **options)
    found = fit.set_index("name").loc[SCOTLAND_IN_R.index, SCOTLAND_IN_R.columns]
    np.testing.assert_allclose(found, SCOTLAND_IN_R, rtol=1e-3)
    np.testing.assert_allclose(found["sv_estimate"], SCOTLAND_IN_R["sv_estimate"], rtol=1e-4)
    assert fit.svnef.model.cv_score == pytest.approx(SCOTLAND_CV_IN_R, abs=0.01)


@pytest.mark.parametrize("name", CASES)
def test_local_fits_match_r(name):
    formula, family, size, bandwidth = CASES[name]
    table = pd.read_csv(shared_file(f"reference/{name}.csv"))
    fit = table.svnef.fit(
        formula, family=family, **size, bandwidth=bandwidth, coords=("u1", "u2"), mse="naive"
    )
    np.testing.assert_allclose(fit["sv_estimate"], table["estimate"], rtol=1e-4)
    np.testing.assert_allclose(fit["sv_mse"], table["naive_mse"], rtol=1e-3)
    np.testing.assert_allclose(1 / fit["sv_nu"], 1 / table["nu"], rtol=2e-3)
    # R stops short on a few flat ridges, so the coefficients are held to its likelihood.
    terms = list(fit.svnef.model.terms)
    x, u = table.assign(intercept=1)[terms].to_numpy(), table[["u1", "u2"]].to_numpy()
    z, n = table[formula.split()[0]].to_numpy(), table[next(iter(size.values()))].to_numpy()
    n = 1 / n if family == "gaussian" else n
    weights = np.exp(-0.5 * ((u[:, None] - u) ** 2).sum(axis=2) / bandwidth**2)

    def likelihood(prefix):
        eta = fit[[f"{prefix}beta_{term}" for term in terms]].to_numpy() @ x.T
        nu = fit[[f"{prefix}nu"]].clip(upper=1e6).to_numpy()
        return (weights * log_density(family, z, n, eta, nu)).sum(axis=1)

    assert (likelihood("sv_") > likelihood("") - 1e-7).all()
    assert (fit["sv_flag"].str.contains("boundary") == np.isinf(table["nu"])).all()
    if "loo_log_density" in table:
        assert fit.svnef.model.cv_score == pytest.approx(table["loo_log_density"].sum(), abs=0.01)


def test_constant_fay_herriot_matches_the_r_package_sae():
    milk = pd.read_csv(shared_file("reference/milk_gaussian_constant.csv"))
    fit = milk.svnef.fit(
        "spending ~ C(major_area)",
        family="Fay-Herriot",
        variance="variance",
        method="constant",
        coords=("id", "major_area"),
        n_boot=1000,
    )
    np.testing.assert_allclose(fit["sv_estimate"], milk["estimate"], rtol=1e-4)
    np.testing.assert_allclose(fit["sv_nu"], milk["nu"], rtol=1e-3)
    np.testing.assert_allclose(fit["sv_mse"], milk["analytic_mse"], rtol=0.1)


def test_scotland_matches_the_paper_and_the_reference_bandwidth(fit):
    model = fit.svnef.model
    assert dict(model.constant) == pytest.approx(
        {"intercept": -0.15, "aff": 5.18, "nu": 2.13}, abs=0.005
    )
    assert model.bandwidth == pytest.approx(64.5, rel=0.02)
    assert set(fit.loc[np.isinf(fit["sv_nu"]), "name"]) == {"Shetland", "Western Isles"}


def kernel_weights(kernel, ratio):
    shapes = {"gaussian": np.exp(-0.5 * ratio**2), "exponential": np.exp(-ratio)}
    return shapes.get(kernel, np.clip(1 - ratio**2, 0, None) ** 2)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("kernel", "bandwidth", "adaptive"),
    [
        ("gaussian", 25e3, False),
        ("bisquare", 60e3, False),
        ("exponential", 20e3, False),
        ("gaussian", 12, True),
        ("bisquare", 30, True),
    ],
)
def test_kernels_match_a_scipy_fit(family, kernel, bandwidth, adaptive):
    areas = grid_areas(family, side=6, trend=2)
    options = {"kernel": kernel, "bandwidth": bandwidth, "adaptive": adaptive}
    fit = fit_grid(areas, family, distance="planar", mse="naive", **options)
    u, x = areas.centroid.get_coordinates().to_numpy(), np.c_[np.ones(36), areas["x"]]
    z, n = areas["y"].to_numpy(float), areas["n"].to_numpy(float)
    for i in (0, 9, 22):
        distance = np.linalg.norm(u - u[i], axis=1)
        radius = np.sort(distance)[bandwidth - 1] if adaptive else bandwidth
        weights = kernel_weights(kernel, distance / radius)
        theta = local_fit(family, z, n, x, weights, np.array([0, 0, 2.0]), ftol=1e-14, gtol=1e-8)
        inverse = {"poisson": np.exp, "binomial": special.expit, "gaussian": float}[family]
        mean, nu = inverse(x[i] @ theta[:2]), np.exp(theta[2])
        total = z[i] * (n[i] if family == "gaussian" else 1)
        assert fit["sv_estimate"][i] == pytest.approx((total + nu * mean) / (n[i] + nu), abs=3e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_constant_standard_errors_match_a_numerical_hessian(family):
    areas = grid_areas(family)
    fit = fit_grid(areas, family, method="constant", mse="naive")
    theta = np.array(list(fit.svnef.model.constant.values()))

    def loglik(t):
        return log_density(family, areas["y"], areas["n"], t[0] + t[1] * areas["x"], t[2]).sum()

    h = 1e-3 * np.eye(3)
    hessian = [
        [sum(s * r * loglik(theta + s * a + r * b) for s in (1, -1) for r in (1, -1)) for b in h]
        for a in h
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6)))[:2]
    np.testing.assert_allclose(fit[["sv_se_intercept", "sv_se_x"]].iloc[0], expected, rtol=1e-3)


def test_local_standard_errors_match_the_spread_over_simulated_maps():
    fits = [
        fit_grid(grid_areas(seed=seed, trend=0), bandwidth=30, mse="naive") for seed in range(60)
    ]
    slopes, errors = (np.array([fit[name] for fit in fits]) for name in ("sv_beta_x", "sv_se_x"))
    assert np.sqrt(np.mean(errors**2) / np.mean((slopes - 0.5) ** 2)) == pytest.approx(1, abs=0.15)
