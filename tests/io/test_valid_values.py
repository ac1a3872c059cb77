"""Fill values, valid ranges and packing decide which cells are data, and what they hold."""

import dataclasses

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dask_whiten as dw
from dask_whiten._io.roles.schema import Schema
from dask_whiten._io.rows.opening import open_table
from tests.io.helpers import gather
from tests.io.scenes import (
    AXIS,
    COVER,
    GAPS,
    GIVEN,
    LEGEND,
    WAVE,
    XY,
    X,
    Y,
    halves,
    regressor,
    scene,
)

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.mark.parametrize(("name", "attrs"), [("air_quality", {}), ("cover", LEGEND)])
def test_a_targets_fill_value_of_0_is_a_gap(tmp_path, name, attrs):
    data = scene(**{name: (np.where(GAPS, np.nan, COVER), attrs)})
    data.to_netcdf(tmp_path / "a.nc", encoding={name: {"dtype": "int16", "_FillValue": 0}})
    filled = dw.fill_gaps(tmp_path / "a.nc", XY, target=name, where=f"{name} < 99", **GIVEN)
    assert_array_equal(filled[name], dw.fill_gaps(data, XY, target=name, **GIVEN)[name])


@pytest.mark.parametrize("form", ["file", "joined", "covariate"])
def test_real_zeros_do_not_bring_invalid_cells_back(tmp_path, form):
    cloud = np.select([X < 4, X < 8], [0.0, 1.0], 99.0)
    data = scene(z=WAVE, cloud=(cloud, {"valid_max": np.int16(3)}))
    stored = {"encoding": {"cloud": {"dtype": "int16", "_FillValue": 0}}}
    roles = {"target": "z", "where": "cloud < 2", "na_values": {"cloud": []}, **GIVEN}
    if form == "joined":
        given = halves(tmp_path, data, data, **stored)
    else:
        data.to_netcdf(given := tmp_path / "a.nc", **stored)
    if form == "covariate":
        given, roles["covariates"] = data[["z"]], {"cloud": given}
    assert_array_equal(dw.whiten(given, XY, **roles).row, np.flatnonzero(X < 8))


@pytest.mark.parametrize("is_clean", [True, False])
def test_a_packed_range_after_where_is_refused_only_if_a_value_stands_out(tmp_path, is_clean):
    cells = np.where(GAPS & (not is_clean), 100.0, 288 + WAVE)
    stored = {"t": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -1}}
    data = scene(t=(cells, {"valid_range": np.int16([-5000, 5000])}))
    data.to_netcdf(tmp_path / "a.nc", encoding=stored)
    chosen = xr.load_dataset(tmp_path / "a.nc").where(lambda opened: opened["x"] > 0)
    table = open_table(chosen, coords=XY, numbers=["t"])
    if is_clean:
        assert_array_equal(gather(table)["t"], chosen["t"].values.ravel())
    else:
        with pytest.raises(ValueError, match="may count in packed units"):
            gather(table)


@pytest.mark.parametrize("form", ["path", "undecoded"])
@pytest.mark.parametrize("attrs", [{"missing_value": np.int16(-999)}, {"scale_factor": 0.01}])
def test_unwritten_cells_are_those_that_netcdf4_masks(tmp_path, form, attrs):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as root:
        for name in XY:
            root.createDimension(name, 12)
            root.createVariable(name, "f8", (name,))[:] = AXIS
        root.createVariable("v", "i2", ("y", "x"))[:11] = COVER[:11]
        root["v"].setncatts(attrs)
        expected = root["v"][:].astype(float).filled(np.nan).ravel()
    with xr.open_dataset(path, mask_and_scale=False) as undecoded:
        table = open_table(path if form == "path" else undecoded, coords=XY, numbers=["v"])
        assert_allclose(gather(table)["v"], expected)
    assert np.isnan(expected).sum() == 12


def test_a_saturated_cell_of_plain_hdf5_is_data(tmp_path):
    cells = np.where(GAPS, 65535, COVER).astype("uint16").ravel()
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as root:
        root["x"], root["y"], root["v"] = X.ravel(), Y.ravel(), cells
    assert_array_equal(gather(open_table(tmp_path / "a.h5", coords=XY, numbers=["v"]))["v"], cells)


@pytest.mark.parametrize("n_files", [1, 2])
def test_a_fill_stays_within_the_valid_range(tmp_path, n_files):
    ice = np.where(GAPS, np.nan, np.clip(50 + 300 * WAVE, 0, 100))
    data = scene(ice=(ice, {"valid_range": np.int16([0, 200])}))
    packing = {"ice": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    for k, lines in enumerate(np.array_split(np.arange(12), n_files)):
        data.isel(y=lines).to_netcdf(tmp_path / f"{k}.nc", encoding=packing)
    smooth = {"target": "ice", "kernel": dw.Matern(range=8, nugget=1e-6, smoothness=2.5)}
    filled = dw.fill_gaps(tmp_path, XY, **smooth)["ice"].values
    free = dw.fill_gaps(scene(ice=np.round(2 * ice) / 2), XY, **smooth)["ice"].values
    assert free.min() < -1 and free.max() > 101
    assert_allclose(filled, np.clip(free, 0, 100), atol=1e-6)


def test_a_model_of_an_earlier_release_reads_new_rows_as_it_did():
    counts = np.rint(100 * WAVE).astype("int16")
    model = regressor(features=["band"]).fit(scene(z=WAVE + X / 9, band=counts), "z")
    expected, fitted = model.predict(scene(band=counts)), model._fitted
    stored = {k: v for k, v in fitted.training.schema.to_json().items() if k != "reading"}
    training = dataclasses.replace(fitted.training, schema=Schema.from_json(stored))
    packed = scene(band=(counts, {"Slope": 0.01}))
    assert not np.allclose(model.predict(packed), expected)
    model._fitted = dataclasses.replace(fitted, training=training)
    assert_array_equal(model.predict(packed), expected)
