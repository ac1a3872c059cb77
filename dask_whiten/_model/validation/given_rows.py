"""The user's own held-out rows, predicted from all the training rows."""

import numpy as np

from ..._base.errors import warn
from ..._compute.order import scramble
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, with_values
from ..._engine.tile.neighborhood import Neighborhood, Part
from ..._engine.tile.schema import Schema
from ..._engine.tiled import Located
from ..constants import GIVEN_ROWS
from .blend import Candidate, Candidates
from .blocks import Hidden, without_targets


def predict_held_out(
    rows: Located, candidates: Candidates, names: tuple[Candidate, ...]
) -> Hidden | None:
    """``rows`` have their targets. Those that are training rows are left out, with a warning."""
    job, schema, scanned = rows.job, rows.schema, rows.scanned
    if not scanned.n_kept:
        raise ValueError("validation has no row with its coordinates, features and target.")
    quota = Quota(GIVEN_ROWS * scanned.n_rows // scanned.n_kept, scanned.n_rows)
    common = job.share("candidates", 0, [candidates]), names, schema, quota
    hoods = enumerate(rows.links.neighborhoods(job, rows.tiles))
    found = job.gather("Validate", [job.task("rows", k, _predicted, x, *common) for k, x in hoods])
    hidden, digests = Hidden.of([own[0] for own in found]), np.hstack([own[1] for own in found])

    wanted = job.share("digests", 0, [digests])
    calls = [job.task("seen", t, _among, x, schema, wanted) for t, x in enumerate(rows.tiles)]
    is_new = ~np.isin(digests, np.hstack(job.gather("", calls)))
    if not is_new.all():
        warn(
            f"validation holds training rows: {(~is_new).sum():,} of the {len(is_new):,} that were "
            "tried. They would make the intervals too narrow, so they are left out. Hold rows out "
            "before whiten, by place."
        )
    kept = is_new & (hidden.trial.v > 0).all(axis=1)  # on a row without noise, std is 0 anyway
    return hidden.take(kept) if kept.any() else None


def _predicted(
    hood: Neighborhood,
    shared: list[Candidates],
    names: tuple[Candidate, ...],
    schema: Schema,
    quota: Quota,
) -> tuple[Hidden, np.ndarray]:
    hood = Part(hood.index, hood, quota.rows(hood.queries.read("position")))
    own, ones = hood.queries, np.ones(hood.n_queries)
    rest, y = without_targets(own.read("values"), schema)
    hood.queries = with_values(own, rest)
    hidden = Hidden(shared[0](hood, names), hood.by_arrival(y), ones[:, None], ones, ones)
    return hidden, hood.by_arrival(_digests(own, schema))


def _digests(rows: Bundle, schema: Schema) -> np.ndarray:
    """Of the place, features and targets."""
    values = rows.read("values")[:, : len(schema.features) + len(schema.targets)]
    digests = np.zeros(len(values), np.int64)
    for column in (*rows.read("coords").T, *values.T):
        digests = scramble(digests ^ (column + 0.0).view(np.int64))  # the sum has no -0.0
    return digests


def _among(tile: Bundle, schema: Schema, wanted: list[np.ndarray]) -> np.ndarray:
    return np.intersect1d(_digests(tile, schema), wanted[0])
