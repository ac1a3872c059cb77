"""The Treeging estimator."""

from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._api.estimators.base import Estimator
from .._api.estimators.columns import Columns
from .._base.checks import MAX_GATHERED_BYTES, check_count, check_regressor
from .._base.errors import count
from .._base.records import public
from .._engine.graph.scan import Scan
from .._engine.tile.chunks import Output
from .._engine.tiled import tile_by_hash
from .._engine.workplace import Settings, Workplace
from .._io.paths import PathLike
from .._io.roles.training_rows import open_input
from .._io.rows.shuffled import refuse_if_shuffled
from .._io.rows.table import ReadOptions
from .._model.kernel.covariance import is_uncorrelated
from ._ensemble import Average, Ensemble, train


@public
class Treeging(RegressorMixin, Estimator):
    """An average of regression trees, each with the kriging of its own residuals.

    Member t is fitted to a subsample, and a spherical variogram to its residuals e there. It
    predicts ``f_t(x) + R_t(s, C) R_t(C, C)^-1 e_C``, where C holds those of the ``n_neighbors``
    training rows nearest to s that are in its subsample.

    Parameters
    ----------
    estimator : scikit-learn regressor, optional
        The base learner. It sees the features, then the coordinates and time less the centre of
        their bounding box. The default is a tree with at least 10 rows in a leaf, which tries a
        third of the columns at each split; one that fits its rows exactly leaves nothing to krige.
        ``LinearRegression()`` gives the kriging ensemble. It is fitted in this process, so Dask
        input is limited to 512 MiB of rows.
    coords : names, or column numbers for arrays
        One to three. X's other columns, except ``time``, are the features. Text and categorical
        ones are one-hot encoded.
    n_estimators : int
        The number of members.
    subsample : float
        The share of the rows that each member draws, without replacement.
    n_neighbors : int
        Up to 500. A member uses about ``subsample`` of them.
    metric : "euclidean" or "sphere", optional
        By default, columns that are named as longitude and latitude are on the sphere, as for
        `whiten`. Ranges are then in km, and the learner sees three Earth-centred coordinates.
    time : name or column number, optional
        Numbers or dates. The kernels are then `Separable`, spherical in space and in time.
    random_state : int or RandomState, optional
        Seeds the subsamples and the learners. Partitions and tiles do not change a fit.
    tile_size, scratch
        As for `whiten`. A pickle holds the training tiles, and needs no scratch folder.

    Attributes
    ----------
    estimators_ : list of regressors
    kernels_ : list of Spherical or Separable
        A nugget of 1 means that the member's residuals show no correlation.
    estimators_samples_ : list of ndarray
        Each member's rows, counted among the training rows that have no NaN.

    References
    ----------
    Watson, Jerrett, Reid and Telesca (2021), Treeging, Algorithm 1.
    """

    def __init__(
        self,
        estimator: Any = None,
        coords: Columns = ("lon", "lat"),
        *,
        n_estimators: int = 50,
        subsample: float = 0.632,
        n_neighbors: int = 50,
        metric: str | None = None,
        time: str | int | None = None,
        random_state: int | np.random.RandomState | None = None,
        tile_size: int = 250_000,
        scratch: PathLike | None = None,
    ) -> None:
        self.estimator = estimator
        self.coords = coords
        self.n_estimators = n_estimators
        self.subsample = subsample
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.time = time
        self.random_state = random_state
        self.tile_size = tile_size
        self.scratch = scratch

    def fit(self, X: Any, y: Any, *, na_values: Any = None) -> Self:
        """Train the members. ``y`` has a value for each row, or names a column of X.

        X is pandas, NumPy or Dask, of shape (n, columns). Rows with NaN are dropped and counted.
        ``na_values`` is as for `whiten`, and holds for new rows too.
        """
        settings = self._settings()
        given = self._fit_input(X, y, self.coords)
        roles = given.roles(self._input_names(), time=self.time)
        options = ReadOptions.from_user(na_values=na_values, read_options={"pool": True})
        table, schema = open_input(given.frame, options, metric=self.metric, **roles)
        job, scanned = Workplace(self.scratch).scan(table, schema, settings, "drop")
        schema = scanned.schema
        size = self._subsample_size(scanned, settings, given.is_dask)

        # Until the kernels say how time compares with distance, their extents count as equal.
        extent = np.ptp(scanned.box, axis=0)
        n_space = schema.n_space
        speed = (extent[:n_space].max() or 1.0) / (extent[-1] or 1.0)
        tiled = tile_by_hash(job.scope("train"), scanned, settings, speed)
        learner = self.estimator
        if learner is None:
            learner = DecisionTreeRegressor(min_samples_leaf=10, max_features=1 / 3)
        random = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        members = train(job, tiled, learner, self.n_estimators, size, random)
        self.estimators_ = [member.model for member in members]
        self.kernels_ = [member.kernel for member in members]

        correlated: list[Any] = [kernel for kernel in self.kernels_ if not is_uncorrelated(kernel)]
        if schema.time is not None and correlated:
            speed = float(np.median([kernel.range / kernel.time_range for kernel in correlated]))
            tiled = tile_by_hash(job.scope("predict"), scanned, settings, speed)
            job.release("train")
        job.release("scan")
        self._fitted = Ensemble(tiled if given.is_dask else tiled.gathered(), members)
        return self

    def predict(self, X: Any) -> Any:
        """Return shape (n,), in X's row order. A row with NaN gets NaN.

        For Dask input, the neighbours are found now and the result is a lazy Dask array.
        """
        given = self._new_input(X)
        tiled, members = self._fitted
        table, new_schema = tiled.open_new(given.frame, ReadOptions())
        refuse_if_shuffled(table.partitions[0])
        rows = tiled.locate(Workplace(self.scratch), table, new_schema, tiled.settings.n_neighbors)
        average = Average(members, tiled.schema, new_schema, tiled.layout.embedding.origin)
        arrays = rows.map(average, 1, {"prediction": Output(0)})
        return arrays.deliver(rows.job, ["prediction"], table.in_memory, given.lengths)[0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R^2. As in `fit`, ``y`` may name a column of X."""
        return self._score(r2_score, X, y, sample_weight)

    @property
    def estimators_samples_(self) -> list[np.ndarray]:
        check_is_fitted(self)
        position = np.arange(self._fitted.tiled.n_rows)
        return [position[member.subset.holds(position)] for member in self._fitted.members]

    def _settings(self) -> Settings:
        check_regressor(self.estimator)
        check_count("n_estimators", self.n_estimators, 100_000)
        if not (isinstance(self.subsample, Real) and 0 < self.subsample <= 1):
            raise ValueError(f"subsample must be above 0 and at most 1. Got {self.subsample!r}.")
        return Settings(self.n_neighbors, tile_size=self.tile_size)

    def _subsample_size(self, scanned: Scan, settings: Settings, is_dask: bool) -> int:
        """Count a member's rows. Refuse too few rows, too many, or too many dimensions."""
        n = scanned.n_kept
        schema = scanned.schema
        width = schema.n_encoded + schema.n_dimensions + 1
        settings.check_size(n, width)
        if schema.n_space > 3:
            raise ValueError(
                f"A spherical variogram is valid in up to 3 dimensions, and coords has "
                f"{schema.n_space}. Leave some as features, or pass one as time=."
            )
        if is_dask and 8 * n * width > MAX_GATHERED_BYTES:
            raise ValueError(
                f"Treeging fits its learners in memory. These {n:,} rows take "
                f"{8 * n * width / 2**20:,.0f} MiB, and the limit for Dask input is "
                f"{MAX_GATHERED_BYTES >> 20} MiB. Fit on X.sample(frac=...), pass X.compute(), "
                "which has no limit, or use SpatialRegressor."
            )
        if (size := int(self.subsample * n)) < 2:
            raise ValueError(
                f"X has {count(n, 'sample')}, so subsample={self.subsample} leaves a member fewer "
                "than 2. Give more rows, or raise subsample."
            )
        return size
