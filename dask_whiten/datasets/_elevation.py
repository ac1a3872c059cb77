"""A real elevation model, from matplotlib's sample data."""

import numpy as np
import pandas as pd


def load_elevation() -> pd.DataFrame:
    """Load a real elevation model of the Jacksboro fault, in the Cumberland Mountains.

    The grid covers about 30 by 32 km on the Tennessee-Kentucky border, in 3 arc-second cells.

    Returns
    -------
    pandas.DataFrame of shape (138632, 3)
        ``lon`` and ``lat`` of each cell's centre in degrees, and ``elevation`` in metres, all
        float64. Rows run west to east, then north to south, so a column reshaped to
        ``(344, 403)`` is an image with north at the top.

    Notes
    -----
    The data are from NASA's Shuttle Radar Topography Mission and are in the public domain.
    Joe Kington added them to matplotlib's sample data, from where they are read.
    """
    from matplotlib import cbook

    with np.load(str(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as model:
        elevation = model["elevation"].astype(np.float64)
        # The file gives the outer edges of the grid, and its "ymin" is the northern one.
        north = max(model["ymin"], model["ymax"])
        lon = model["xmin"] + model["dx"] * (np.arange(elevation.shape[1]) + 0.5)
        lat = north - model["dy"] * (np.arange(elevation.shape[0]) + 0.5)
    lon, lat = np.meshgrid(lon, lat)
    return pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "elevation": elevation.ravel()})
