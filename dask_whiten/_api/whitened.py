"""What `whiten` and `open_zarr` return."""

import dataclasses
import html
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import dask.array as da

from .._base.checks import MAX_NEIGHBORS, check_count, check_dtype
from .._base.errors import check_options
from .._engine.graph.linking import Links
from .._engine.workplace import ROWS, RUNNING
from .._io.options import ReadOptions
from .._io.paths import PathLike
from .._io.roles.describing import prediction_grid
from .._io.roles.schema import unused
from .._io.rows.shuffled import refuse_if_shuffled
from .._learners.abilities import unfitted
from .._model.fit.prefit import prefit_model, prefit_trend
from .._store.contents import Contents, as_dataset
from ..kernels import Kernel
from .graph import Graph
from .indexed import Index, to_frame
from .stores import open_store, write_whitened
from .transformed import Transformed

if TYPE_CHECKING:
    import dask.dataframe as dd
    import xarray as xr

    from .._store.batches import Batches
    from .regressor import SpatialRegressor


class Whitened:
    """Whitened training rows. The arrays are lazy, with equal row chunks and one column chunk.

    Attributes
    ----------
    X : dask.array.Array
        (n, 1 + features). ``X[:, 0]`` is the whitened intercept, so fit without another. With
        ``context=True`` it is the features, the place and the context, and has no intercept.
    y : dask.array.Array or None
        (n,), or (n, targets) for several.
    variance : dask.array.Array
        (n,): v, each row's conditional variance as a share of the total.
    row : dask.array.Array
        (n,): each row's position in the input.
    feature_names : list of str
        The columns of ``X``. A name that is taken gets a trailing underscore.
    kernel : Adaptive, Exponential, Matern, Spherical or Separable
        With every parameter filled in.
    graph : Graph
        The order and the neighbour sets.
    """

    def __init__(
        self, contents: Contents, links: Links | None = None, index: Index | None = None
    ) -> None:
        if contents.arrays is None:
            raise ValueError(
                f"{contents.origin.store} is a saved model, which has no whitened rows. "
                "Open it with dask_whiten.load."
            )
        self._contents, self._training, self._arrays = contents, contents.training, contents.arrays
        self._index = index if self._training.settings.row_order == "input" else None
        self.feature_names = self._training.feature_names
        self.graph = Graph(self._training, contents.place, links)

    X = property(lambda self: self._arrays["X"])
    y = property(lambda self: self._arrays["y"] if self._training.schema.targets else None)
    variance = property(lambda self: self._arrays["variance"])
    row = property(lambda self: self._arrays["row"])

    @property
    def kernel(self) -> Kernel:
        return self._training.copy_kernel()

    def transform(
        self,
        data: Any,
        *,
        n_neighbors: int | None = None,
        coords: Any = None,
        where: str | None = None,
        crs: Any = None,
        covariates: Any = None,
        na_values: Any = None,
        read_options: Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        scratch: PathLike | None = None,
        progress: bool | None = None,
    ) -> Transformed:
        """Whiten new rows against their neighbours among the training rows.

        Parameters
        ----------
        data : DataFrame, Dataset, path, glob or URL
            With the training rows' coordinates and features. Every row is kept, in its order; one
            with a missing value gets NaN. The noise column is used if it is there.
        n_neighbors : int, optional
            The default is the m of training. More usually predict better. `Adaptive` takes them at
            several scales, and other kernels the nearest.
        coords, crs : optional
            The new rows' coordinates, x before y, if they are called otherwise, and their reference
            system if the input names none. They are projected to that of training.
        where : str, optional
            Rows that fail it get NaN. The condition of training does not apply here.
        covariates : dict, path, Dataset or list of those, optional
            Rasters to sample in place of those of training, or for any other feature. A number or
            one of a feature's classes is a constant. Of a stack, the bands that are features count.
            A column with a covariate's name stands in for its raster.
        na_values, read_options, storage_options, scratch, progress
            As for `whiten`. The ``na_values`` of training apply too, and the last three default to
            those of training.

        Returns
        -------
        Transformed
        """
        place = self._contents.place.changed(scratch, storage_options, progress)
        options = ReadOptions.from_user(
            storage_options=place.storage_options,
            na_values=na_values,
            read_options=read_options,
            where=where,
            crs=crs,
            covariates=covariates,
        )
        training = self._training
        m = training.settings.n_neighbors if n_neighbors is None else n_neighbors
        m = check_count("n_neighbors", m, MAX_NEIGHBORS)
        table, schema = training.open_new(data, options, coords=coords)
        refuse_if_shuffled(table.partitions[0])
        arrays = training.conditioned(training.locate(place, table, schema, m))
        return Transformed(training, arrays, prediction_grid(training.schema, table.grid))

    def batches(
        self,
        batch_size: int,
        *,
        random_state: int | None = 0,
        shard: tuple[int, int] | None = None,
    ) -> "Batches":
        """One shuffled pass over a store's rows, as pairs ``(X, y)`` of NumPy arrays.

        It reads ahead on threads, holds a few chunks, and needs no Dask scheduler. Write the
        store with ``row_order="random"``: in another order, a batch mixes only 2 to 8 chunks.

        Parameters
        ----------
        batch_size : int
            The rows in a batch. The last one or two may have fewer.
        random_state : int or None
            Sets the order, so give each epoch its own. None draws one, for a single shard.
        shard : (index, count), optional
            This process's share. With one ``random_state``, the shards have every row exactly
            once between them, and the same number of batches each.

        Returns
        -------
        iterable
            It has a length, and can be pickled. It is also a data set for PyTorch, as in
            ``DataLoader(batches, batch_size=None, num_workers=2)``.
        """
        from .._store.batches import Batches

        return Batches(self._contents, batch_size, random_state, shard)

    def to_model(self, trained: Any, validation: Any = None, **options: Any) -> "SpatialRegressor":
        """Make a fitted `SpatialRegressor` of a learner that was trained on ``X`` and ``y``.

        It predicts block by block on the workers, makes maps, and can be saved. Without
        ``validation``, it predicts what `transform` and `Transformed.recorrelate` would.

        Parameters
        ----------
        trained : object with ``predict``, PyTorch module, or function from an array to an array
            It is copied, but what a function refers to is not. One that was trained on a frame gets
            the columns by name; a function gets those of ``X``, in their order.
        validation : DataFrame, Dataset, path, glob or URL, optional
            Raw rows with the target, held out before `whiten` and as far from the training rows as
            the predictions will be. Their errors set the intervals, and how far the learner is
            blended with kriging. Without them the model has no intervals: asking for those is an
            error, and its maps and files have no ``std``.
        options
            As for `transform`: how to read ``validation``, and where to work.
        """
        from .estimators.saving import estimator_of
        from .regressor import SpatialRegressor

        check_options(options, self.to_model, ("coords", *ROWS, *RUNNING))
        contents, training = self._contents, self._training
        targets = training.schema.targets
        if not targets:
            raise ValueError("There is no target to predict. Whiten again with target=.")
        reading, place = contents.place.given(options)
        trend = prefit_trend(trained, training, self._arrays)
        held_out = None
        if validation is not None:
            table, schema = training.open_new(validation, reading, targets, options.get("coords"))
            schema = dataclasses.replace(schema, targets=targets)
            held_out = training.locate(place, table, schema, training.settings.n_neighbors)
        model = prefit_model(trend, training, self._arrays, held_out)
        model = dataclasses.replace(model, place=contents.place, paths=contents.origin.paths)
        is_estimator = hasattr(trained, "get_params") and hasattr(trained, "fit")
        return estimator_of(
            SpatialRegressor,
            model,
            estimator=unfitted(trained) if is_estimator else model.learner,
            method="whiten" if training.context is None else "context",
        )

    def _columns(self) -> dict[Hashable, da.Array]:
        """Return every column under a name of its own. The user's names come first."""
        targets = self._training.schema.targets
        columns: dict[Hashable, da.Array] = {}
        for k, name in enumerate(self.feature_names):
            if name in targets:
                name = unused(name, [*targets, *self.feature_names])
            columns[name] = self.X[:, k]
        for k, target in enumerate(targets):
            columns[target] = self.y if len(targets) == 1 else self.y[:, k]
        columns[unused("variance", columns)] = self.variance
        return columns

    def to_dataframe(self) -> "dd.DataFrame":
        """Return the features, targets and ``variance`` as a Dask DataFrame.

        It has the input's index, and reads the input again for it. After `open_zarr`, or in
        another ``row_order`` than "input", the index is ``row``.
        """
        blocks = [self.X, *([] if self.y is None else [self.y]), self.variance]
        return to_frame(blocks, list(self._columns()), self.row, self._index)

    def to_dataset(self) -> "xr.Dataset":
        """Return ``X (point, feature)``, ``y``, ``variance`` and ``row``, as a store has them."""
        return as_dataset(self._training, self._arrays)

    def to_grid(self) -> "xr.Dataset":
        """Return the columns of `to_dataframe` on the input's grid, with NaN in dropped cells."""
        if self._contents.origin.grid is None or self._training.settings.row_order != "input":
            raise ValueError("to_grid needs input that was a grid, and row_order='input'.")
        grid, columns = dataclasses.replace(self._contents.origin.grid, attrs={}), self._columns()
        taken = [*grid.frame.variables, *grid.dims]
        named = {unused(str(name), taken): values for name, values in columns.items()}
        return grid.to_dataset(named, self.row)

    def to_zarr(
        self,
        path: PathLike,
        overwrite: bool = False,
        *,
        dtype: Any = None,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> "Whitened":
        """Compute the arrays into a Zarr store, with the rows that prediction needs.

        The store appears only once it is complete, and a failed run changes nothing.

        Parameters
        ----------
        path : path or URL
            Every worker must see it.
        overwrite : bool
            Replace a store that this library wrote. Nothing else is ever replaced.
        dtype : "float64" or "float32", optional
            Of the stored ``X``, ``y`` and ``variance``. The default is the result's own.
        storage_options, progress
            As for `whiten`, whose values are the defaults.

        Returns
        -------
        Whitened
            The same result, backed by the store.
        """
        from .._store.target import holding_store

        place = self._contents.place.changed(storage_options=storage_options, progress=progress)
        contents = dataclasses.replace(self._contents, place=place)
        with holding_store(path, place.storage_options, overwrite, contents.origin.paths) as target:
            stored = write_whitened(target, contents, None if dtype is None else check_dtype(dtype))
        return Whitened(stored, index=self._index)

    def __repr__(self) -> str:
        return str(self._contents)

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', key)}{cell('td', html.escape(text))}</tr>"
            for key, text in self._contents.facts.items()
        )
        return f"<table><caption><b>Whitened</b></caption>{rows}</table>"


def open_zarr(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Whitened:
    """Open a store that `Whitened.to_zarr` wrote. It predicts without the original input.

    An incomplete store is refused, and a missing or damaged chunk is an error when it is read.
    Nothing is unpickled.

    Parameters
    ----------
    path : path or URL
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    Whitened
    """
    return Whitened(open_store(path, storage_options))
