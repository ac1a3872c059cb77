"""The entry point: from a table to whitened arrays."""

import dataclasses
import uuid
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from .._base.checks import check_choice
from .._engine.graph import tiling
from .._engine.graph.job import Job
from .._engine.graph.scan import Scan, scan
from .._engine.graph.scratch import resumable_folder
from .._engine.settings import Settings, gives_range, open_input
from .._engine.tile.schema import Schema
from .._engine.tiled import Workplace
from .._io.paths import PathLike
from .._io.table import ReadOptions, Table
from .._model.covariance import check_kernel, kernel_to_json
from .._model.estimation import arrange_and_estimate, estimate_on_graph
from .._model.training_set import TrainingSet
from .._store.contents import Origin
from ..kernels import Kernel
from .graph import Graph
from .indexed import Index
from .whitened import Whitened


def whiten(
    data: Any,
    coords: Hashable | Sequence[Hashable] = ("lon", "lat"),
    *,
    target: Hashable | Sequence[Hashable] | None = None,
    features: Sequence[Hashable] | None = None,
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
    categorical: Sequence[Hashable] = (),
    na_values: Any = None,
    read_options: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scratch: PathLike | None = None,
    resume: bool = False,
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
    kernel : Exponential, Matern, Spherical or Separable, optional
        Parameters left as None are estimated from the target. The default is an estimated
        exponential, anisotropic when the likelihood supports that.
    n_neighbors : int, default 30
        m, up to 500.
    metric : "euclidean" or "sphere", optional
        On the sphere, ``coords`` are longitude and latitude in degrees, and distance is the chord
        in km. The default is "euclidean", unless the input has a geographic CRS, or CF units of
        degrees and the kernel gives no range or anisotropy.
    time : column, optional
        Numbers or dates. The kernel then has a ``time_range``.
    noise : column, optional
        Each row's measurement variance, in the target's units squared.
    ordering : "maxmin", "exact" or "given"
        Max-min by tiles, textbook max-min in one task, or the input's order.
    tile_size : int
        Rows in a tile, roughly, and in a chunk of the result, exactly.
    row_order : "input" or "tile"
        "tile" skips the shuffle back to input order; ``row`` then says where each row came from.
    missing : "drop" or "raise"
        What to do with rows that have NaN in a used column.
    dtype : "float64" or "float32"
        Of ``X``, ``y`` and ``variance``. Arithmetic is always in float64.
    graph : Graph, optional
        ``w.graph`` of a result at the same points, whose order, tiles and neighbours are reused.
    categorical : list of columns
        Features whose numbers stand for classes.
    na_values : value, list, or dict by column, optional
        Values that mean missing, such as -9999.
    read_options : dict, optional
        Settles an ambiguous file; see docs/inputs.md.
    storage_options : dict, optional
        For fsspec, applied to the URLs of the input, ``scratch`` and later output.
    scratch : path or URL, optional
        Where to stage tiles. Every worker must see it. The default is memory for small data on
        threads, and otherwise Dask's temporary directory.
    resume : bool
        Keep the staged work in ``scratch``, and go on from what an earlier call left there. Pass it
        on the first call too. A changed input or setting is refused.
    progress : bool, optional
        Progress bars on stderr. By default, slow stages show one in a terminal or notebook.

    Returns
    -------
    Whitened
    """
    if missing != "gaps":  # as fill_gaps asks
        check_choice("missing", missing, ("drop", "raise"))
    settings = Settings(
        30 if n_neighbors is None else n_neighbors, ordering, tile_size, row_order, dtype
    )
    if graph is not None:
        settings, metric = _inherit(graph, settings, n_neighbors, metric)
    options = ReadOptions.from_user(storage_options, na_values, categorical, read_options)
    roles = {"target": target, "features": features, "time": time, "noise": noise}
    table, schema = open_input(
        data, options, coords=coords, metric=metric, ranged=gives_range(kernel), **roles
    )
    kernel = None if kernel is None else check_kernel(kernel, schema)
    place = Workplace(scratch, storage_options, progress)

    if resume:
        if scratch is None or graph is not None:
            raise ValueError("resume=True needs scratch=, and cannot be combined with graph=.")
        identity = _identity(table, schema, settings, kernel)
        folder, job_id = resumable_folder(scratch, storage_options, identity)
        job = Job(folder, progress, resume=True)
        scanned = scan(job, table, schema, missing)
    else:
        job_id = uuid.uuid4().hex
        job, scanned = place.scan(table, schema, settings, missing)
    schema = scanned.schema
    settings.check_size(scanned.n_kept, schema.n_encoded + len(schema.targets))

    if graph is None:
        kernel, layout, links = arrange_and_estimate(job, scanned, kernel, settings)
    else:
        layout, links = _retile(job, scanned, graph), graph._links
        kernel = estimate_on_graph(job, scanned, kernel, layout, links)
    job.release("scan")
    training = TrainingSet(schema, settings, layout, kernel)
    training.check_repeats(job.scope("check"), links)
    origin = Origin(job_id, resume, table.paths, scanned.n_rows, table.grid)
    index = Index(table.partitions, scanned.first_rows, scanned.first_positions)
    return Whitened(training, training.whitened(job, links), origin, place, links, index)


def _inherit(
    graph: Any, settings: Settings, n_neighbors: int | None, metric: str | None
) -> tuple[Settings, str]:
    if not isinstance(graph, Graph):
        raise ValueError(f"graph must be the .graph of a result, not a {type(graph).__name__}.")
    made = graph._training.settings
    own_metric = "sphere" if graph._training.schema.sphere else "euclidean"
    for name, given, own in (
        ("n_neighbors", n_neighbors, made.n_neighbors),
        ("metric", metric, own_metric),
    ):
        if given not in (None, own):
            raise ValueError(f"The graph was built with {name}={own!r}, not {given!r}.")
    return dataclasses.replace(made, row_order=settings.row_order, dtype=settings.dtype), own_metric


def _retile(job: Job, scanned: Scan, graph: Graph) -> tiling.Layout:
    made = graph._training
    same_shape = (scanned.n_kept, scanned.schema.n_dimensions) == (
        made.n_rows,
        made.schema.n_dimensions,
    )
    layout = tiling.retile(job, scanned, made.layout) if same_shape else None
    if layout is None:
        raise ValueError(
            f"The graph was built for other points: it has {made.n_rows:,} rows, and this input "
            f"keeps {scanned.n_kept:,}. It needs the same coordinates and times in the same order, "
            "with the same rows dropped for NaN. Leave out graph= to search again."
        )
    return layout


def _identity(table: Table, schema: Schema, settings: Settings, kernel: Any) -> dict[str, Any]:
    return {
        "input": table.fingerprint(),
        "columns": schema.to_json(),
        "kernel": kernel_to_json(kernel),
        **dataclasses.asdict(settings),
    }
