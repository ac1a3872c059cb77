"""What `whiten` and `open_zarr` return."""

import dataclasses
import functools
import html
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import dask.array as da

from .._base.checks import check_count, check_dtype
from .._base.limits import MAX_NEIGHBORS
from .._engine.graph.linking import Links
from .._engine.graph.solving import Chunked
from .._engine.prediction_grid import prediction_grid
from .._engine.tile.schema import unused
from .._engine.tiled import Workplace
from .._io.paths import PathLike
from .._io.table import ReadOptions
from .._model.training_set import TrainingSet
from .._store.contents import Origin, as_dataset
from ..kernels import Kernel
from .graph import Graph
from .indexed import Index, to_frame
from .transformed import Transformed

if TYPE_CHECKING:
    import dask.dataframe as dd
    import xarray as xr


class Whitened:
    """Whitened training rows. The arrays are lazy, with equal row chunks and one column chunk.

    Attributes
    ----------
    X : dask.array.Array
        (n, 1 + features). ``X[:, 0]`` is the whitened intercept, so fit without another.
    y : dask.array.Array or None
        (n,), or (n, targets) for several.
    variance : dask.array.Array
        (n,): v, each row's conditional variance as a share of the total.
    row : dask.array.Array
        (n,): each row's position in the input.
    feature_names : list of str
        The columns of ``X``. A name that is taken gets a trailing underscore.
    kernel : Exponential, Matern, Spherical or Separable
        With every parameter filled in.
    graph : Graph
        The order and the neighbour sets.
    """

    def __init__(
        self,
        training: TrainingSet,
        arrays: Chunked,
        origin: Origin,
        place: Workplace,
        links: Links | None = None,
        index: Index | None = None,
    ) -> None:
        self._training, self._arrays, self._origin, self._place = training, arrays, origin, place
        self._index = index if training.settings.row_order == "input" else None
        self.feature_names = training.schema.feature_names
        self.graph = Graph(training, place, links)

    X = property(lambda self: self._arrays["X"])
    y = property(lambda self: self._arrays["y"] if self._training.schema.targets else None)
    variance = property(lambda self: self._arrays["variance"])
    row = property(lambda self: self._arrays["row"])

    @property
    def kernel(self) -> Kernel:
        return self._training.kernel._with()

    def transform(
        self,
        data: Any,
        *,
        n_neighbors: int | None = None,
        na_values: Any = None,
        read_options: Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        scratch: PathLike | None = None,
        progress: bool | None = None,
    ) -> Transformed:
        """Whiten new rows against their nearest training rows.

        Parameters
        ----------
        data : DataFrame, Dataset, path, glob or URL
            With the training rows' coordinates and features. Every row is kept, in its order; one
            with a missing value gets NaN. The noise column is used if it is there.
        n_neighbors : int, optional
            The default is the m of training. More usually predict better.
        na_values, read_options, storage_options, scratch, progress
            As for `whiten`. The ``na_values`` of training apply too, and the last three default to
            those of training.

        Returns
        -------
        Transformed
        """
        training = self._training
        m = training.settings.n_neighbors if n_neighbors is None else n_neighbors
        m = check_count("n_neighbors", m, MAX_NEIGHBORS)
        place = self._workplace(scratch=scratch, storage_options=storage_options, progress=progress)
        options = ReadOptions.from_user(place.storage_options, na_values, (), read_options)
        table, schema = training.open_new(data, options)
        job, _, links, sizes = training.locate(place, table, schema, m)
        grid = prediction_grid(training.schema, table.grid)
        return Transformed(training, training.conditioned(job, links, schema, sizes), grid)

    def _workplace(self, **given: Any) -> Workplace:
        return dataclasses.replace(self._place, **{k: v for k, v in given.items() if v is not None})

    def _columns(self) -> dict[Hashable, da.Array]:
        """Every column under a name of its own. The user's names come first."""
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

        It has the input's index, which it reads from the input again. After `open_zarr`, or with
        ``row_order="tile"``, the index is ``row``.
        """
        blocks = [self.X, *([] if self.y is None else [self.y]), self.variance]
        return to_frame(blocks, list(self._columns()), self.row, self._index)

    def to_dataset(self) -> "xr.Dataset":
        """Return ``X (point, feature)``, ``y``, ``variance`` and ``row``, as a store has them."""
        return as_dataset(self._training, self._arrays)

    def to_grid(self) -> "xr.Dataset":
        """Return the columns of `to_dataframe` on the input's grid, with NaN in dropped cells."""
        if self._origin.grid is None or self._training.settings.row_order != "input":
            raise ValueError("to_grid needs input that was a grid, and row_order='input'.")
        grid, columns = dataclasses.replace(self._origin.grid, attrs={}), self._columns()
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
        from .._store.target import Target

        place = self._workplace(storage_options=storage_options, progress=progress)
        with Target(path, place.storage_options, overwrite, self._origin.paths) as target:
            return self._write(target, dtype, place)

    def _write(self, target: Any, dtype: Any, place: Workplace) -> "Whitened":
        from .._store.reading import read_store
        from .._store.writing import write_store

        dtype = self._training.settings.dtype if dtype is None else check_dtype(dtype)
        write_store(target, self._training, self._arrays, self._origin, dtype, place.progress)
        return Whitened(*read_store(target.filesystem, target.path), place, index=self._index)

    @functools.cached_property
    def _facts(self) -> dict[str, str]:
        training, schema = self._training, self._training.schema
        names, dropped = self.feature_names, self._origin.n_rows - training.n_rows
        facts = {
            "rows": f"{training.n_rows:,}" + (f" ({dropped:,} dropped)" if dropped else ""),
            "coords": ", ".join(map(str, schema.given_coords)) + " (sphere)" * schema.sphere,
            "time": schema.time,
            "target": ", ".join(map(str, schema.targets)) or None,
            "features": ", ".join(names[:12]) + (f", ... ({len(names):,})" if names[12:] else ""),
            "noise": schema.noise,
            "kernel": training.kernel,
            "neighbours": training.settings.n_neighbors,
            "ordering": training.settings.ordering,
            "tiles": f"{len(training.layout.tiles):,}",
            "row order": training.settings.row_order,
            "dtype": training.settings.dtype,
            "store": self._origin.store,
        }
        return {key: str(value) for key, value in facts.items() if value is not None}

    def __repr__(self) -> str:
        return "\n".join(["Whitened", *(f"  {key:<12}{text}" for key, text in self._facts.items())])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', key)}{cell('td', html.escape(text))}</tr>"
            for key, text in self._facts.items()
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
    from .._store.reading import read_store
    from .._store.target import readable

    place = Workplace(storage_options=storage_options)
    return Whitened(*read_store(*readable(path, storage_options)), place)
