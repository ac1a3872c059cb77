"""The entry point: from a table to whitened arrays."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

from .._engine.workplace import Workplace
from .._io.options import ReadOptions
from .._io.paths import PathLike
from .._io.rows.shuffled import shuffles_in
from ..kernels import Kernel
from .graph import Graph
from .indexed import Index
from .recipe import ColumnRoles, Recipe
from .whitened import Whitened


def whiten(
    data: Any,
    coords: Hashable | Sequence[Hashable] = ("lon", "lat"),
    *,
    target: Hashable | Sequence[Hashable] | None = None,
    features: Sequence[Hashable] | None = None,
    context: bool = False,
    kernel: Kernel | None = None,
    n_neighbors: int | None = None,
    metric: str | None = None,
    time: Hashable | None = None,
    noise: Hashable | None = None,
    ordering: str = "maxmin",
    tile_size: int = 250_000,
    row_order: str = "input",
    missing: str = "drop",
    dtype: Any = "float64",
    graph: Graph | None = None,
    where: str | None = None,
    crs: Any = None,
    covariates: Any = None,
    categorical: Sequence[Hashable] = (),
    na_values: Any = None,
    read_options: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scratch: PathLike | None = None,
    resume: bool | Literal["chunks"] = False,
    progress: bool | None = None,
) -> Whitened:
    """Remove the spatial correlation from a target and its features.

    Row i, with the set C of its m nearest rows earlier in the max-min order, becomes
    ``(z_i - b . z_C) / sqrt(v)``, where ``b = R(C,C)^-1 R(C,i)`` and ``v = 1 - R(i,C) b`` (Heaton,
    Millane and Rhodes, 2025). The call reads the input once and finds the neighbours; the arrays
    that it returns are lazy. It runs on the active Dask client, or else on threads.

    Parameters
    ----------
    data : DataFrame, Dataset, path, glob or URL
        Dask or pandas, or any form in docs/inputs.md.
    coords : column or list of columns
        One to 16 coordinates, or "geometry".
    target : column or list of columns, optional
        Several targets share one kernel, and make ``y`` two-dimensional.
    features : list of columns, optional
        Text and categorical columns are one-hot encoded.
    context : bool
        For any learner but a linear one. ``X`` is then the features as they are, the coordinates,
        the time, and columns that say what a row's neighbours suggest. ``y`` is the whitened
        residual of kriging. Fit with an intercept. See docs/learners.md.
    kernel : Adaptive, Exponential, Matern, Spherical or Separable, optional
        The default is `Adaptive`, which is learnt from the target. So are the parameters of the
        others that are left as None.
    n_neighbors : int, default 30
        m, up to 500.
    metric : "euclidean" or "sphere", optional
        On the sphere, ``coords`` are longitude and latitude in degrees, and distance is the chord
        in km. That is the default for coordinates whose names, units or CRS make them longitude
        and latitude. Without a CRS, a kernel's range or anisotropy is then in degrees, in a plane,
        and is refused over an area too wide for that.
    time : column, optional
        Numbers or dates. The kernel then has a ``time_range``.
    noise : column, optional
        Each row's measurement variance, in the target's units squared.
    ordering : "maxmin", "exact" or "given"
        Max-min by tiles, textbook max-min in one task, or the input's order.
    tile_size : int
        Rows in a tile, roughly, and in a chunk of the result, exactly.
    row_order : "input", "random" or "tile"
        "random" makes every slice of the result a fair sample, as training in batches needs. It is
        one fixed order for each number of rows. "tile" skips the last shuffle. Under both, ``row``
        says where each row came from.
    missing : "drop" or "raise"
        What to do with rows that have NaN in a used column or, if the kernel is estimated, a gross
        outlier as their target.
    dtype : "float64" or "float32"
        Of ``X``, ``y`` and ``variance``. It changes only how they are kept.
    graph : Graph, optional
        ``w.graph`` of a result at the same points, whose order, tiles and neighbours are reused.
    where : str, optional
        The rows to use, such as ``"qa >= 0.75 and flags & 4 == 0"``. It takes comparisons, ``in``,
        ``&`` for bit flags, ``and``, ``or``, ``not`` and brackets, and is never run as code. The
        other rows count as missing, with no warning.
    crs : str, int or pyproj.CRS, optional
        The reference system of ``coords``, such as "EPSG:4326", for an input that names none.
    covariates : dict, path, Dataset or list of those, optional
        Rasters by name: a path, ``"path:variable"`` or a DataArray, or a number for a constant.
        Each is sampled at the rows and becomes a feature, and is sampled again at new rows that
        have no column of its name. With ``time``, each row gets the layer of its own time, and is
        missing if there is none. A path or a Dataset with no name gives every band or variable,
        under its own.
    categorical : list of columns
        Features whose numbers stand for classes. Such a covariate takes the nearest cell.
    na_values : value, list, or dict by column, optional
        Values that mean missing, such as -9999. An empty list says that all values are real, also
        those that look like a fill value or a gross outlier.
    read_options : dict, optional
        Settles an ambiguous input; see docs/inputs.md. ``{"pool": True}`` takes dates, levels,
        bands or files at the same places as replicates.
    storage_options : dict, optional
        For fsspec, applied to the URLs of the input, ``scratch`` and later output.
    scratch : path or URL, optional
        Keep the stages as files here, where every worker must see them. By default a cluster's
        workers hold them. Threads use memory, or Dask's temporary directory for large data.
    resume : bool or "chunks"
        Keep the staged work in ``scratch``, and go on from what an earlier call left there. Pass it
        on the first call too. A changed input or setting is refused. With "chunks" the stages stay
        where they would be without ``scratch``, and only what `Whitened.to_zarr` wrote is kept.
    progress : bool, optional
        A bar on stderr for each step. By default, slow steps show one in a terminal or notebook.

    Returns
    -------
    Whitened
    """
    recipe = Recipe.of(
        ColumnRoles(coords, target, features, metric=metric, time=time, noise=noise),
        ReadOptions.from_user(
            storage_options=storage_options,
            na_values=na_values,
            categorical=categorical,
            read_options=read_options,
            where=where,
            crs=crs,
            covariates=covariates,
        ),
        Workplace(scratch, storage_options, progress),
        kernel=kernel,
        n_neighbors=n_neighbors,
        ordering=ordering,
        tile_size=tile_size,
        row_order=row_order,
        dtype=dtype,
        missing=missing,
        graph=graph,
        resume=resume,
        context=context,
    )
    table, schema = recipe.open(data)
    if shuffles_in(table.partitions[0]):  # to_dataframe reads the index later, in the same order
        table.partitions = recipe.place.pin(table.partitions)
    prepared = recipe.train(table, schema)
    return Whitened(prepared.contents, prepared.links, Index.of(table, prepared.scanned))
