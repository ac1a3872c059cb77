"""The keywords of `whiten`, grouped once, and the stages that they steer."""

import dataclasses
import uuid
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from .._base.checks import check_choice
from .._engine.graph import tiling
from .._engine.graph.job import Job
from .._engine.graph.scan import Scan, scan
from .._engine.graph.scratch import resumable_folder
from .._engine.settings import Settings, gives_range, open_input
from .._engine.tile.schema import Schema
from .._engine.workplace import Workplace, picked
from .._io.table import ReadOptions, Table
from .._model.adaptive.passes import arrange_and_estimate, estimate_on_graph
from .._model.covariance import check_kernel, kernel_to_json, local_of
from .._model.families.targets import Wanted
from .._model.families.training import train_family
from .._model.fitting import Method, Searched, fit_model
from .._model.model import Model
from .._model.training_set import TrainingSet
from .._store.contents import Contents, Origin
from .graph import Graph

_ROLES = ("coords", "target", "features", "metric", "time", "noise")
_SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))
_OTHERS = ("kernel", "missing", "graph", "resume")
_FAMILY = ("family", "exposure", "labels_of")


@dataclasses.dataclass(frozen=True)
class Recipe:
    roles: Mapping[str, Any]
    settings: Settings
    reading: ReadOptions
    place: Workplace
    kernel: Any = None
    missing: str = "drop"
    graph: Graph | None = None
    resume: bool = False
    checkpoint: bool = True  # if not, a resumable job keeps only the chunks that it has written
    family: Wanted | None = None  # None for the normal one

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Check those of `whiten`'s keywords that are there."""
        check_choice("missing", keywords.get("missing", "drop"), ("drop", "raise"))
        roles, given = picked(keywords, _ROLES), picked(keywords, _SETTINGS)
        if (m := given.get("n_neighbors")) is None:
            given.pop("n_neighbors", None)
        settings = Settings(**given)
        if (graph := keywords.get("graph")) is not None:
            settings, roles["metric"] = _inherit(graph, settings, m, roles.get("metric"))
        if keywords.get("resume") and (keywords.get("scratch") is None or graph is not None):
            raise ValueError("resume=True needs scratch=, and cannot be combined with graph=.")
        others = {**picked(keywords, _OTHERS), "family": Wanted.of(**picked(keywords, _FAMILY))}
        if others["family"] and (graph is not None or keywords.get("resume")):
            raise ValueError("graph= and resume= are for family='normal'. Leave them out.")
        return cls(roles, settings, *Workplace().given(keywords), **others)

    def open(self, data: Any) -> tuple[Table, Schema]:
        opened = open_input if self.family is None else self.family.open
        return opened(data, self.reading, ranged=gives_range(self.kernel), **self.roles)

    def _read(
        self, table: Table, schema: Schema, method: Method | None
    ) -> tuple[Any, Job, str, Scan]:
        """The checked kernel, the job with its name, and the scanned rows."""
        given = None if self.kernel is None else check_kernel(self.kernel, schema)
        job, job_id, scanned = self._scan(table, schema, given)
        schema = scanned.schema
        self.settings.check_size(scanned.n_kept, schema.n_encoded + len(schema.targets))
        if method is not None and method.estimator is not None and not table.in_memory:
            from .._model.learner import check_fits_in_memory

            check_fits_in_memory(method.estimator, scanned.n_kept, schema.n_encoded + 2)
        return given, job, job_id, scanned

    def train(self, table: Table, schema: Schema, method: Method | None = None) -> "Trained":
        """Read the rows, estimate the kernel, and find each row's earlier neighbours."""
        given, job, job_id, scanned = self._read(table, schema, method)
        schema, settings = scanned.schema, self.settings
        if self.graph is None:
            kernel, layout, links = arrange_and_estimate(job, scanned, given, settings)
        else:
            made, links = self.graph.__training__(), self.graph.__links__()
            layout = _retile(job, scanned, made)
            kernel = estimate_on_graph(job, scanned, given, layout, links)
        job.release("scan")
        holds_variance = given is not None and given.variance is not None and not local_of(given)
        rasters = _unfiled(table)
        training = TrainingSet(schema, settings, layout, kernel, holds_variance, rasters=rasters)
        training.check_repeats(job.scope("check"), links)
        if self.resume:  # another CPU may estimate other last digits, and chunks must not mix
            local = local_of(kernel)
            text = repr((kernel_to_json(kernel), local and local.digest()))
            job_id += f"{zlib.crc32(text.encode()):08x}"
        origin = Origin(job_id, self.resume, table.paths, scanned.n_rows, table.grid)
        searched = Searched(job, training, links, given, scanned.box)
        return Trained(searched, scanned, origin, self.place)

    def fit(self, table: Table, schema: Schema, method: Method) -> tuple[Model, Scan]:
        if (family := self.family) is None:
            method.check_features(schema)
            searched, scanned = self.train(table, schema, method)[:2]
            model = fit_model(searched, method)
        else:
            given, job, _, scanned = self._read(table, schema, method)
            scanned = family.checked(scanned)
            model = train_family(job, scanned, self.settings, given, family, method.estimator)
            training = dataclasses.replace(model.training, rasters=_unfiled(table))
            model = dataclasses.replace(model, training=training)
        return dataclasses.replace(model, place=self.place, paths=table.paths), scanned

    def _scan(self, table: Table, schema: Schema, kernel: Any) -> tuple[Job, str, Scan]:
        place = self.place
        if not self.resume:
            job, scanned = place.scan(table, schema, self.settings, self.missing)
            return job, uuid.uuid4().hex, scanned
        identity = {
            "input": table.fingerprint(),
            "columns": schema.to_json(),
            "kernel": kernel_to_json(kernel),
            **({"local_kernel": local.digest()} if (local := local_of(kernel)) else {}),
            **dataclasses.asdict(self.settings),
        }
        folder, job_id = resumable_folder(place.scratch, place.storage_options, identity)
        if not self.checkpoint:
            place = dataclasses.replace(place, scratch=None)
            job, scanned = place.scan(table, schema, self.settings, self.missing)
            return job, job_id, scanned
        job = Job(folder, place.progress, resume=True)
        return job, job_id, scan(job, table, schema, self.missing)


class Trained(NamedTuple):
    searched: Searched
    scanned: Scan
    origin: Origin
    place: Workplace

    def whitened(self) -> Contents:
        job, training, links = self.searched[:3]
        return Contents(training, self.origin, self.place, training.whitened(job, links))


def _unfiled(table: Table) -> tuple:
    """The covariates that are in no file, and so stay with the model."""
    return tuple(item for item in table.rasters.items() if item[1].address is None)


def _inherit(
    graph: Any, settings: Settings, n_neighbors: int | None, metric: str | None
) -> tuple[Settings, str]:
    if not isinstance(graph, Graph):
        raise ValueError(f"graph must be the .graph of a result, not a {type(graph).__name__}.")
    made = graph.__training__()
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
            "with the same rows dropped for NaN. Leave out graph= to search again."
        )
    return layout
