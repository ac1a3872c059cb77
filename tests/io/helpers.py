"""The clean rows that every form is written from, and the comparison with them."""

import dask
import numpy as np
import pandas as pd
import rasterio

from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions

ROLES = {"coords": ("x", "y"), "numbers": ["zinc"], "others": ["depth", "land"]}


def clean_rows(n=60):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "x": rng.uniform(178_000, 182_000, n),
            "y": rng.integers(329_000, 334_000, n).astype(float),
            "zinc": rng.normal(0, 2000, n),
            "depth": rng.uniform(0, 10, n),
            "land": rng.choice(["forêt", "hay, wet", "sand"], n),
        }
    )
    rows.loc[3, "zinc"] = rows.loc[5, "depth"] = rows.loc[7, "land"] = np.nan
    return rows


def options(na_values=None, categorical=(), **read_options):
    return ReadOptions.from_user(None, na_values, categorical, read_options)


def gather(table):
    return pd.concat(dask.compute(*table.partitions))


def read(data, **roles):
    return gather(open_table(data, **{**ROLES, **roles}))


def assert_same(found, expected):
    """Compare values exactly, whatever the index and the width of the types."""
    assert list(found.columns) == list(expected.columns)
    for name in expected:
        if pd.api.types.is_numeric_dtype(expected[name]):
            assert pd.api.types.is_numeric_dtype(found[name]), name
            np.testing.assert_array_equal(found[name].astype(float), expected[name].astype(float))
        else:
            a, b = (frame[name].astype(object).fillna("?").tolist() for frame in (found, expected))
            assert a == b, name


def write_tiff(path, cells, transform, crs, **profile):
    height, width = cells.shape
    profile |= {"transform": transform, "crs": crs, "dtype": cells.dtype}
    with rasterio.open(path, "w", "GTiff", width, height, 1, **profile) as raster:
        raster.write(cells, 1)
    return path
