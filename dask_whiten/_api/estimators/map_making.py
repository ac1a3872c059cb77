"""The maps of a fitted estimator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sklearn.utils.validation import check_is_fitted

from ..._base.errors import check_options
from ..._io.options import split_variable
from ..._io.output.map_notes import noted_dataset, places_of
from ..._io.roles.new_covariates import for_model
from .applicability import Applicability

if TYPE_CHECKING:
    import xarray as xr


class MapMaking(Applicability):
    """Add predictions on a grid of cells."""

    def predict_grid(
        self,
        resolution: float | tuple[float, float] | None = None,
        bounds: Sequence[float] | None = None,
        crs: Any = None,
        like: Any = None,
        max_distance: float | None = None,
        time: Any = None,
        *,
        mask: Any = None,
        include_noise: bool = True,
        dissimilarity: bool = False,
        **options: Any,
    ) -> "xr.Dataset":
        """Predict at the centre of every cell of a map. The model's covariates are sampled there.

        Parameters
        ----------
        resolution : number, or (width, height)
            Of a cell, in the map's units: degrees for longitude and latitude.
        bounds : (left, bottom, right, top), optional
            In the map's units. By default the data's, widened to multiples of the resolution.
            Across the date line, give 170 and -170, or 170 and 190.
        crs : EPSG code, WKT or pyproj.CRS, optional
            Of the map. The default is the data's.
        like : path, DataArray or Dataset, optional
            A raster whose cells to take, in place of the three above.
        max_distance : number, optional
            Cells farther than this from every training row are NaN. It is in km on the sphere,
            and otherwise in the units of the model's coordinates.
        time : number, date or list, optional
            Needed by a model in space and time. A list adds a first dimension.
        mask : raster or polygons, optional
            A path, DataArray, GeoDataFrame or shape. Cells are NaN outside the polygons, or where
            the raster is 0 or missing.
        include_noise : bool
            With False, ``std`` is that of the surface itself, as in `SpatialRegressor.predict`.
        dissimilarity : bool
            Add a variable of that name, which is above 1 outside the area of applicability. See
            the method `dissimilarity`.
        options
            ``covariates``, to give a feature a raster or another one, or to hold it at a number or
            a class, and ``na_values`` and ``storage_options`` for the rasters.

        Returns
        -------
        xarray.Dataset
            ``prediction`` and ``std``, north up, with the CRS and units. It is lazy: a block of
            cells is predicted when it is used. A cell that lacks a covariate is NaN, unless a
            learner has context. An exposure is 1, unless a covariate gives it. A classifier has a
            ``probability_NAME`` for each class in the place of ``std``, and its ``prediction`` is
            the label if all are whole numbers, or else its place in ``classes_``.
        """
        from ..map_request import MapRequest

        check_options(options, self.predict_grid, ("covariates", "na_values", "storage_options"))
        check_is_fitted(self)
        model = self._fitted.with_noise(include_noise)
        reading, _ = model.place.given(options)
        request = MapRequest.of(
            reading,
            resolution=resolution,
            bounds=bounds,
            crs=crs,
            like=like,
            max_distance=max_distance,
            mask=mask,
            time=time,
            dissimilarity=dissimilarity,
        )
        lazy = request.predict(model, self._n_predict_neighbors(), self._area)
        schema = model.training.schema
        given = dict(for_model(reading, schema).covariates).values()
        rasters = places_of((like, mask, *given), reading.storage_options)
        # A pickled model has forgotten the paths of its rows, but not those of its covariates.
        sampled = [split_variable(path)[0] for _, path in schema.covariates if path]
        return noted_dataset(lazy, schema, (*model.paths, *sampled, *rasters))
