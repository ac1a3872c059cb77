"""The user's own held-out rows, predicted from all the training rows."""

import numpy as np

from ..._base.errors import count, warn
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, with_values
from ..._engine.tile.neighborhood import Neighborhood, Part
from ..._engine.tile.schema import Schema
from ..._engine.tiled import Located
from ..constants import FEWEST_GIVEN_ROWS, GIVEN_ROWS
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
    hidden, table = Hidden.of([own[0] for own in found]), np.vstack([own[1] for own in found])

    wanted = job.share("table", 0, [table])
    calls = [job.task("seen", t, _among, x, schema, wanted) for t, x in enumerate(rows.tiles)]
    seen = np.unique(np.hstack(job.gather("", calls)))
    if len(seen):
        warn(
            f"validation holds training rows: {len(seen):,} of the {len(table):,} that were "
            "tried. They would make the intervals too narrow, so they are left out. Hold rows out "
            "before whiten, by place."
        )
    kept = hidden.trial.v[:, 0] > 0  # on a row without noise, std is 0 anyway
    kept[seen] = False
    if kept.sum() >= FEWEST_GIVEN_ROWS:
        return hidden.take(kept)
    if len(seen) < len(table):
        warn(
            f"validation has {count(kept.sum(), 'usable row')}, and it takes {FEWEST_GIVEN_ROWS} "
            "to set the intervals. So they are the kernel's."
        )
    return None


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
    return hidden, hood.by_arrival(_table(own, schema))


def _table(rows: Bundle, schema: Schema) -> np.ndarray:
    """The place, the features and the targets."""
    width = len(schema.features) + len(schema.targets)
    return np.hstack([rows.read("coords"), rows.read("values")[:, :width]])


def _among(tile: Bundle, schema: Schema, wanted: list[np.ndarray]) -> np.ndarray:
    """Those that equal a row of the tile, also after a trip through float32 or six decimals."""
    from scipy.spatial import KDTree

    own, (given,) = _table(tile, schema), wanted
    low, high = own.min(axis=0), own.max(axis=0)
    with np.errstate(over="ignore"):
        is_single = np.any([(x == x.astype(np.float32)).all(axis=0) for x in (own, given)], axis=0)
    rounding = np.where(is_single, 6e-8, 1e-15) * np.maximum(-low, high) + 1e-100
    rounding += np.minimum(5.1e-7, 1e-3 * (high - low))
    rounding[: 3 * schema.sphere] = 1e-3  # in km
    near = np.flatnonzero(((given >= low - rounding) & (given <= high + rounding)).all(axis=1))
    if not len(near):
        return near
    tree = KDTree((own - low) / rounding, balanced_tree=False)
    distance = tree.query((given[near] - low) / rounding, p=np.inf, distance_upper_bound=1.0)[0]
    return near[np.isfinite(distance)]
