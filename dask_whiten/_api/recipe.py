"""The keywords of `whiten`, grouped once, and the stages that they steer."""

import dataclasses
import uuid
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, NamedTuple, Self

from .._base.checks import check_choice
from .._base.scheduler import active_client
from .._engine.graph import tiling
from .._engine.graph.job import Job
from .._engine.graph.linking import Links
from .._engine.graph.scan import Scan, on_chart, scan
from .._engine.graph.scratch import resumable_folder
from .._engine.workplace import Settings, Workplace
from .._io.meaning import AS_NUMBERS
from .._io.paths import locate
from .._io.roles.chart import Chart
from .._io.roles.schema import Schema
from .._io.roles.training_rows import distance_in, open_input
from .._io.rows.opening import with_bands
from .._io.rows.table import ReadOptions, Table
from .._learners.fitting import rows_in_memory
from .._model.constants import MOST_VIEWED
from .._model.fit.families import Family
from .._model.fit.in_context import with_context
from .._model.fit.method import Method
from .._model.fit.shared_work import Work, shared_work
from .._model.fit.steps import Field, fit_field, fit_kernel, fit_model
from .._model.kernel.covariance import chart_for, check_kernel, kernel_to_json, open_parameters
from .._model.kernel.search import Search
from .._model.predict.context import most_context_columns
from .._model.predict.model import Model
from .._model.predict.training_set import TrainingSet
from .._store.contents import Contents, Origin
from ..kernels import Kernel, local_of
from .graph import Graph
from .observations import with_observations

#: The keywords of `Recipe.of` that `whiten` has too.
TRANSFORMING = (
    *("kernel", "n_neighbors", "ordering", "tile_size", "row_order", "dtype"),
    *("missing", "graph", "resume", "context"),
)

_MOST_VIEWS = 8  # of a row under context, with its held-out copies


class ColumnRoles(NamedTuple):
    """Say which columns play which role, in the caller's own words."""

    coords: Hashable | Sequence[Hashable]
    target: Hashable | Sequence[Hashable] | None = None
    features: Sequence[Hashable] | None = None
    metric: str | None = None
    time: Hashable | None = None
    noise: Hashable | None = None
    weight: Hashable | None = None


class TargetOfClasses(ValueError):
    """Tell a caller that was given no family to start again with classes."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Hold the checked options of a transform or a fit, and run its stages."""

    roles: ColumnRoles
    settings: Settings
    reading: ReadOptions
    place: Workplace
    kernel: Kernel | None = None
    missing: str = "drop"
    graph: Graph | None = None
    resume: bool = False
    checkpoint: bool = True  # if not, a resumable job keeps only the chunks that it has written
    family: Family | None = None  # None for the normal one
    context: bool = False

    @classmethod
    def of(
        cls,
        roles: ColumnRoles,
        reading: ReadOptions,
        place: Workplace,
        *,
        kernel: Kernel | None = None,
        n_neighbors: int | None = None,
        ordering: str = Settings.ordering,
        tile_size: int = Settings.tile_size,
        row_order: str = Settings.row_order,
        dtype: Any = Settings.dtype,
        missing: str = "drop",
        graph: Graph | None = None,
        resume: bool | Literal["chunks"] = False,
        context: bool = False,
        family: Family | None = None,
    ) -> Self:
        """Check the options, which mean what they do for `whiten`."""
        check_choice("missing", missing, ("drop", "raise"))
        check_choice("context", context, (False, True))
        m = Settings.n_neighbors if n_neighbors is None else n_neighbors
        settings = Settings(m, ordering, tile_size, row_order, dtype)
        if resume and (place.scratch is None or graph is not None):
            raise ValueError("resume=True needs scratch=, and cannot be combined with graph=.")
        if family and (graph is not None or resume):
            raise ValueError("graph= and resume= are for family='normal'. Leave them out.")
        if graph is not None:
            settings, metric = _inherit(graph, settings, n_neighbors, roles.metric)
            made = graph._training.schema
            is_planar = distance_in(kernel) is not None and not roles.metric
            if is_planar and made.sphere and made.is_metric_implied:
                graph = None  # its neighbours are those of the sphere
            else:
                roles = roles._replace(metric=metric)
        return cls(
            roles,
            settings,
            with_bands(reading),
            place,
            kernel=kernel,
            missing=missing,
            graph=graph,
            resume=bool(resume),
            checkpoint=resume != "chunks",
            family=family,
            context=context,
        )

    def open(self, data: Any) -> tuple[Table, Schema]:
        opened = open_input if self.family is None else self.family.open
        table, schema = opened(
            data, self.reading, distance=distance_in(self.kernel), **self.roles._asdict()
        )
        if self.family is None and (coded := [n for n in schema.targets if n in table.coded]):
            raise TargetOfClasses(
                f"The target {coded[0]!r} has flag_values, so its numbers stand for classes. Use "
                f"SpatialClassifier, or family='class' (--family class). {AS_NUMBERS}"
            )
        return table, schema

    def _search(
        self, table: Table, schema: Schema, is_model: bool
    ) -> tuple[Search, Kernel | None, str]:
        """Return the scanned rows, the checked kernel, and the job's name."""
        given = None if self.kernel is None else check_kernel(self.kernel, schema)
        job, job_id, scanned = self._scan(table, schema, given)
        n, schema, graph = scanned.n_kept, scanned.schema, None
        self.settings.check_size(n, schema.n_encoded + len(schema.targets))
        scanned = scanned if self.family is None else self.family.checked(scanned)
        if schema.sphere and (chart := self._chart(given, scanned)) is not None:
            scanned = on_chart(job, scanned, chart)
        # A transform under a complete kernel is exact for any values, and takes them as they are.
        is_fitted = is_model or given is None or bool(open_parameters(given, schema))
        outliers = "raise" if self.missing == "raise" else "drop"
        if self.family or not is_fitted or all(map(schema.is_real, schema.targets)):
            outliers = "keep"
        if self.graph is not None:
            made = self.graph._training
            if outliers == "keep" or not made.schema.n_outliers:  # else they must be found again
                graph = _retile(job, scanned, made), self.graph._linked()
        return Search(job, scanned, self.settings, graph, outliers), given, job_id

    def _chart(self, given: Kernel | None, scanned: Scan) -> Chart | None:
        """Choose the chart of rows on the sphere. A graph's rows stay as it has them."""
        own = chart_for(given, scanned.box)
        if self.graph is None or local_of(given):
            return own
        kept = self.graph._training.schema.chart
        if kept is None and given is not None and given.anisotropy is not None:
            raise ValueError(
                "This graph is round, and cannot take an anisotropy. Leave out graph=."
            )
        return None if kept is None else Chart(*kept)

    def train(self, table: Table, schema: Schema) -> "Prepared":
        """Read the rows, estimate the kernel, and find each row's earlier neighbours."""
        if self.context and not schema.targets:
            raise ValueError(
                "context=True (--context) describes the target around each row. Pass target= "
                "(--target)."
            )
        schema = self._for_learner(schema, False) if self.context else schema
        search, given, job_id = self._search(table, schema, False)
        training = dataclasses.replace(fit_kernel(search, given), rasters=_unfiled(table))
        if self.context:
            training = with_context(search.rows._replace(job=search.job), training)
        if self.resume:  # another CPU may estimate other last digits, and chunks must not mix
            job_id += training.digest()
        origin = Origin(job_id, self.resume, table.paths, search.scanned.n_rows, table.grid)
        arrays = training.whitened(search.job, search.links)
        return Prepared(
            Contents(training, origin, self.place, arrays), search.links, search.scanned
        )

    def fit(
        self, table: Table, schema: Schema, method: Method, is_on_trial: bool = False
    ) -> tuple[Model, Scan]:
        """Fit a model. One that ``is_on_trial`` shares work with other fits to the same rows."""
        method.loss(self.family)  # which refuses before any row is read
        if self.family is None:
            method.check_features(schema)
        if method.estimator is not None and schema.targets[1:]:
            raise ValueError(
                f"A learner takes one target, and there are {len(schema.targets)}. Fit each apart."
            )
        if method.estimator is not None:
            schema = self._for_learner(schema, method.has_context)

        def start() -> tuple[Search, Kernel | None, Field | None]:
            search, given, _ = self._search(table, schema, True)
            return search, given, fit_field(search, given, self.family, method)

        with self._work(table, schema, method) if is_on_trial else nullcontext(Work()) as work:
            # A job that has turned to files names them by stage, so it cannot serve two fits.
            search, given, field = work.once("field", start, lambda found: found[0].job.in_memory)
            shared = work if search.job.in_memory else Work()
            if not (table.in_memory or method.max_learner_rows):
                method = method._replace(max_learner_rows=_default_quota(method, search.scanned))
            model = fit_model(search, given, self.family, method, field, shared)
        training = dataclasses.replace(model.training, rasters=_unfiled(table))
        training = with_observations(search.job, training, search.layout.tiles, self.family)
        model = dataclasses.replace(model, training=training, place=self.place, paths=table.paths)
        return model, search.scanned

    def _work(self, table: Table, schema: Schema, method: Method) -> AbstractContextManager[Work]:
        """Share the work of a fit with a learner, if it is all in this process's memory."""
        has_field = self.family is None or method.has_context
        is_here = table.in_memory and active_client() is None
        if method.estimator is None or not (has_field and is_here) or table.n_rows is None:
            return nullcontext(Work())
        n_viewed = min(_MOST_VIEWS * table.n_rows, MOST_VIEWED)
        n_bytes = self.settings.job_bytes(table.n_rows + n_viewed, len(schema.value_columns))
        given = None if self.kernel is None else check_kernel(self.kernel, schema)
        family = self.family and (self.family.name, self.family.exposure)
        return shared_work(repr((self._identity(table, schema, given), family, schema)), n_bytes)

    def _for_learner(self, schema: Schema, may_lack: bool) -> Schema:
        """Have the scan note the features' ranges, and keep the rows that ``may_lack`` some."""
        exposure = self.family and self.family.exposure
        others = (*schema.coords, schema.time, schema.noise, schema.weight, exposure)
        names = [name for name in schema.features if name not in others]
        fills = tuple((name, None) for name in names if may_lack)
        return dataclasses.replace(schema, fills=fills, extents=tuple((name,) for name in names))

    def _identity(self, table: Table, schema: Schema, kernel: Any) -> dict[str, Any]:
        """Describe all that the tiles and their kernel follow from."""
        return {
            "input": table.fingerprint(),
            "columns": dataclasses.replace(schema, covariates=()).to_json(),  # "input" has those
            "kernel": kernel_to_json(kernel),
            **({"local_kernel": local.digest()} if (local := local_of(kernel)) else {}),
            **dataclasses.asdict(self.settings),
            "context": self.context,
        }

    def _scan(self, table: Table, schema: Schema, kernel: Any) -> tuple[Job, str, Scan]:
        place = self.place
        if not self.resume:
            job, scanned = place.scan(table, schema, self.settings, self.missing)
            return job, uuid.uuid4().hex, scanned
        identity = self._identity(table, schema, kernel)
        folder, job_id = resumable_folder(*locate(place.scratch, place.storage_options), identity)
        if not self.checkpoint:
            place = dataclasses.replace(place, scratch=None)
            job, scanned = place.scan(table, schema, self.settings, self.missing)
            return job, job_id, scanned
        job = Job(folder, place.progress, resume=True)
        return job, job_id, scan(job, table, schema, self.missing)


class Prepared(NamedTuple):
    """Hold rows whose whitening is still lazy."""

    contents: Contents
    links: Links
    scanned: Scan


def _default_quota(method: Method, scanned: Scan) -> int | None:
    if method.estimator is None:
        return None
    schema, width = scanned.schema, scanned.schema.n_encoded + 2
    if method.has_context:
        width += most_context_columns(schema)
    return rows_in_memory(method.estimator, scanned.n_kept, width)


def _unfiled(table: Table) -> tuple:
    """Return the covariates that are in no file, and so stay with the model."""
    return tuple(item for item in table.rasters.items() if item[1].address is None)


def _inherit(
    graph: Any, settings: Settings, n_neighbors: int | None, metric: str | None
) -> tuple[Settings, str]:
    if not isinstance(graph, Graph):
        raise ValueError(f"graph must be the .graph of a result, not a {type(graph).__name__}.")
    made = graph._training
    own_metric = "sphere" if made.schema.sphere else "euclidean"
    for name, given, own in (
        ("n_neighbors", n_neighbors, made.settings.n_neighbors),
        ("metric", metric, own_metric),
    ):
        if given not in (None, own):
            raise ValueError(f"The graph was built with {name}={own!r}, not {given!r}.")
    kept: dict[str, Any] = {"row_order": settings.row_order, "dtype": settings.dtype}
    return dataclasses.replace(made.settings, **kept), own_metric


def _retile(job: Job, scanned: Scan, made: TrainingSet) -> tiling.Layout:
    fits = scanned.n_kept == made.n_rows and scanned.schema.n_dimensions == made.schema.n_dimensions
    layout = tiling.retile(job, scanned, made.layout) if fits else None
    if layout is None:
        raise ValueError(
            f"The graph was built for other points: it has {made.n_rows:,} rows, and this input "
            f"keeps {scanned.n_kept:,}. It needs the same coordinates and times in the same order, "
            "with the same rows dropped as missing or as outliers. Leave out graph= to search "
            "again."
        )
    return layout
