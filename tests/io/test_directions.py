"""A variable that is a direction is filled and sampled round the circle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import gather
from tests.io.scenes import GAPS, GIVEN, WAVE, XY, X, regressor, scene

pytestmark = pytest.mark.usefixtures("one_thread")
WIND = {"standard_name": "wind_from_direction", "units": "degree"}


def apart(a, b):
    return abs((np.asarray(a) - b + 180) % 360 - 180)


@pytest.mark.parametrize("lowest", [0, -180])
def test_a_direction_is_filled_across_its_wrap(lowest):
    truth = 30 * WAVE % 360 + lowest
    data = scene(wind=(np.where(GAPS, np.nan, truth), WIND))
    filled = dw.fill_gaps(data, XY, target="wind", **GIVEN)
    wind, std = filled["wind"].values, filled["std"].values
    # Turned away from the wrap, the same field is an ordinary one.
    turned = dw.fill_gaps(scene(wind=np.where(GAPS, np.nan, 30 * WAVE)), XY, target="wind", **GIVEN)
    assert apart(wind, turned["wind"].values + lowest).max() < 0.5
    assert_allclose(std, turned["std"], rtol=0.15)
    assert lowest <= wind.min() and wind.max() <= lowest + 360
    assert_array_equal(wind[~GAPS], truth[~GAPS])
    with pytest.raises(ValueError, match=r"'wind' is a direction.*sine and its cosine"):
        regressor().fit(data.fillna(lowest), "wind")
    regressor().fit(scene(wind=(90 + 30 * WAVE, WIND)), "wind")  # which wraps nowhere


@pytest.mark.parametrize("middle", [45, 90, 200])
@pytest.mark.parametrize(
    "given",
    [{"kernel": dw.Exponential(8, 0.01, variance=200)}, {"noise": "v", **GIVEN}, GIVEN],
    ids=["variance", "noise", "estimated"],
)
def test_a_direction_that_wraps_nowhere_is_filled_as_an_amount_would_be(middle, given):
    data = scene(wind=(np.where(GAPS, np.nan, middle + 20 * WAVE), WIND), v=0.25 + 0 * WAVE)
    filled, plain = (
        dw.fill_gaps(data, XY, target="wind", read_options={"as_numbers": each}, **given)
        for each in (False, True)
    )
    assert_allclose(filled["wind"], plain["wind"], atol=0.2)
    assert_allclose(filled["std"], plain["std"], rtol=0.05)


def test_a_direction_wraps_into_its_valid_range():
    truth = np.clip(30 * WAVE + 5, 0, None)
    data = scene(wind=(np.where(GAPS, np.nan, truth), {**WIND, "valid_range": [-180.0, 180.0]}))
    smooth = dw.Matern(range=8, nugget=1e-4, smoothness=1.5)
    filled = dw.fill_gaps(data, XY, target="wind", kernel=smooth)["wind"].values
    assert filled.min() < 0 and abs(filled - truth).max() < 2


@pytest.mark.parametrize("code", [-9999, -1])
def test_a_code_does_not_hide_in_a_direction(code):
    data = scene(wind=(np.where(GAPS, code, 270 + WAVE), WIND))
    with pytest.raises(ValueError, match=rf"holds {code}\..*na_values"):
        dw.fill_gaps(data, XY, target="wind", **GIVEN)


@pytest.mark.parametrize(
    ("cells", "expected"), [((350, 10), [355, 0, 5]), ((170, -170), [175, -180, -175])]
)
def test_a_direction_is_sampled_the_short_way_round(cells, expected):
    raster = scene(wind=(np.where(X < 6, *cells), WIND))["wind"]
    rows = pd.DataFrame({"x": [5.25, 5.5, 5.75], "y": 3.0})
    table = open_table(rows, coords=XY, options=ReadOptions.from_user(covariates={"w": raster}))
    assert_allclose(gather(table)["w"], expected)
