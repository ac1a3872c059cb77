import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dask_whiten.datasets import load_elevation, make_scenario
from dask_whiten.datasets._scenarios import matern_field

FEATURES = [f"x{j}" for j in range(1, 11)]


def test_elevation_is_a_complete_grid():
    data = load_elevation()
    assert list(data.columns) == ["lon", "lat", "elevation"]
    assert data.shape == (344 * 403, 3)
    assert (data.dtypes == np.float64).all()
    assert (data.elevation.min(), data.elevation.max()) == (236, 1076)
    assert data.notna().all(axis=None)


def test_elevation_cells_are_centred_on_multiples_of_three_arc_seconds():
    steps = load_elevation()[["lon", "lat"]].to_numpy().reshape(344, 403, 2) * 1200
    np.testing.assert_allclose(steps, steps.round(), rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.diff(steps[..., 0], axis=1), 1)
    np.testing.assert_allclose(np.diff(steps[..., 1], axis=0), -1)


def test_elevation_has_its_summit_in_the_south():
    # Upside down, the summit would be in Kentucky, at latitude 36.69.
    data = load_elevation()
    summit = data.loc[data.elevation.idxmax()]
    assert (summit.lon, summit.lat) == pytest.approx((-84.231, 36.485), abs=1e-3)


@pytest.fixture(scope="module")
def scenarios():
    return {number: make_scenario(number, random_state=0, annotate=True) for number in (1, 2, 3)}


def assert_drawn_from(values, covariance):
    """Dense whitening must leave independent standard normals: check to four standard errors."""
    white = linalg.solve_triangular(linalg.cholesky(covariance, lower=True), values, lower=True)
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / len(white)))


@pytest.mark.slow
def test_truth_and_split_are_columns_only_on_request(scenarios):
    plain = make_scenario("independent", random_state=0)
    assert list(plain.columns) == ["lon", "lat", *FEATURES, "y"]
    pd.testing.assert_frame_equal(scenarios[1].drop(columns=["f", "split"]), plain)
    assert scenarios[1].split.tolist() == ["train"] * 40_000 + ["test"] * 10_000
    assert not plain.equals(make_scenario("independent", random_state=1))


def test_scenarios_share_what_the_paper_says_they_share(scenarios):
    inputs = ["lon", "lat", *FEATURES]
    assert scenarios[1][inputs].equals(scenarios[3][inputs])
    assert scenarios[1].f.equals(scenarios[2].f)
    np.testing.assert_allclose(
        scenarios[2].y - scenarios[2].f, scenarios[3].y - scenarios[3].f, atol=1e-12
    )


def test_half_of_the_coefficients_are_zero_and_the_rest_have_deviation_five():
    draws = [make_scenario(1, 10, random_state=seed, annotate=True) for seed in range(100)]
    coefficients = np.ravel([np.linalg.solve(data[FEATURES], data.f) for data in draws])
    used = np.abs(coefficients) > 1e-8
    assert used.mean() == pytest.approx(0.5, abs=0.06)
    assert coefficients[used].std() == pytest.approx(5, abs=0.6)


@pytest.mark.parametrize(("number", "nugget"), [(1, 1.0), (2, 0.25)])
def test_semivariogram_of_the_error_at_short_distances(scenarios, number, nugget):
    data = scenarios[number]
    locations, error = data[["lon", "lat"]].to_numpy(), (data.y - data.f).to_numpy()
    ranks = [2, 10, 40]
    distance, other = KDTree(locations).query(locations, ranks)
    found = np.mean((error[:, None] - error[other]) ** 2, axis=0) / 2
    expected = 100 * np.mean(1 - (1 - nugget) * np.exp(-distance / 0.236), axis=0)
    np.testing.assert_allclose(found, expected, rtol=0.025)


def test_error_has_the_stated_covariance(scenarios):
    data = scenarios[2][:1500]
    distance = cdist(data[["lon", "lat"]], data[["lon", "lat"]])
    assert_drawn_from(data.y - data.f, 75 * np.exp(-distance / 0.236) + 25 * np.eye(len(data)))


def test_rough_field_is_right_from_one_node_apart():
    # With no nugget to hide behind, and 250,000 increments, this sees an error of 2%.
    nodes = np.stack(np.meshgrid(*[np.arange(-250, 250) / 1024] * 2), axis=-1).reshape(-1, 2)
    field = matern_field(nodes, np.random.default_rng(0), scale=0.236, smoothness=0.5, extent=1)
    field = field.reshape(500, 500)
    for grid in (field, field.T):
        for lag in (1, 2, 4):
            found = np.mean((grid[lag:] - grid[:-lag]) ** 2) / 2
            assert found == pytest.approx(1 - np.exp(-lag / 1024 / 0.236), rel=0.02)


def test_nonlinear_mean_is_a_matern_process_in_the_first_two_features(scenarios):
    # One row a cell keeps the rows well apart, and so the dense matrix well conditioned.
    data = scenarios[3]
    data = data[~(data[["x1", "x2"]] // 0.2).duplicated()]
    t = np.maximum(cdist(data[["x1", "x2"]], data[["x1", "x2"]]) / 0.842, 1e-12)
    assert_drawn_from(data.f, 100 * 2**-1.1 / special.gamma(2.1) * t**2.1 * special.kv(2.1, t))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("non-linear",), "'nonlinear'"),
        ((0,), "no scenario 0"),
        ((1, 0), "at least 1"),
        ((1, 1e3), "integer"),
    ],
)
def test_bad_scenario_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_scenario(*arguments)
