import numpy as np
import pytest

from dask_whiten.datasets import load_elevation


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
