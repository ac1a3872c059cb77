"""The DeepKriging estimator."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import ClassifierTags, RegressorTags, Tags, check_random_state, check_scalar
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted
from tqdm import trange

from .._api.estimators.base import Estimator
from .._api.estimators.columns import Columns
from .._api.estimators.rowwise import Extent, batches, map_to_array, partitions
from .._api.estimators.sphere import find_lon_lat
from .._base.checks import check_choice, check_level
from .._base.records import public, record
from ..features._knots import check_function
from . import _network
from ._design import Buckets, Design, encode, predict_rows, scan
from ._histograms import Histograms, default_bins

_TASKS = ("regression", "classification", "distribution")
_REFIT_ROWS = 2048


def _needs(task: str) -> Callable[["DeepKriging"], bool]:
    """Return the check by which ``available_if`` offers a method only for one task."""

    def check(model: "DeepKriging") -> bool:
        if model.task != task:
            raise AttributeError(f"This method needs DeepKriging(task={task!r}).")
        return True

    return check


@record("trained network")
class Trained(NamedTuple):
    """Hold all that a fit has learnt."""

    design: Design
    network: _network.Network
    scaling: tuple[float, float]  # the target's centre and spread
    histograms: Histograms | None  # only for a distribution


@public
class DeepKriging(Estimator):
    """A dense network on the features and a multi-resolution basis of the coordinates.

    Features are scaled to [0, 1], and text and categorical ones are one-hot encoded. Training
    uses Adam on mini-batches in this process, streamed from a shuffled temporary copy of the
    rows, and needs the ``torch`` extra. Prediction needs only NumPy, and is lazy for Dask input.

    Parameters
    ----------
    coords : sequence of str or int
        The coordinate columns, by name or number. X's other columns are the features.
    task : {"regression", "classification", "distribution"}
        The loss is squared error, cross-entropy, or the joint binary cross-entropy of a
        histogram with random bins. The last gives densities, quantiles and intervals.
    n_levels : int
        As in `dask_whiten.features.Basis`. With 0 the network gets the bare coordinates.
    function : {"wendland", "gaussian", "bisquare"}
        As in `dask_whiten.features.Basis`.
    metric : "euclidean" or "sphere", optional
        As in `dask_whiten.features.Basis`.
    hidden_layer_sizes : sequence of int
        The widths of the ReLU layers.
    dropout : float
        The share of units dropped after each hidden layer but the last. It would shrink a
        regressor's predictions towards the mean, so its output layer is refitted without it.
    batch_norm : bool
        Whether to normalise after the first and the last hidden layer.
    n_epochs, batch_size : int
        The passes over the data, and the most rows in a step.
    learning_rate : float
        Adam's step size.
    n_members : int, optional
        The networks averaged. By default 10 for a distribution, each with its own bins, else 1.
    n_bins : int, optional
        The bins of each histogram. By default four times the Freedman-Diaconis number,
        ``ceil((max - min) * n**(1/3) / (2 IQR))``, and at most 200.
    random_state : int or RandomState, optional
        Seeds the weights, shuffling, dropout and bins. Partitioning does not change a fit.

    Attributes
    ----------
    loss_curve_ : list of float
        The mean training loss of each epoch; for regression, of the standardised target.
    classes_ : ndarray of shape (n_classes,)
        The sorted labels, for classification.

    References
    ----------
    Chen, Li, Reich and Sun (2024), DeepKriging: spatially dependent deep neural networks for
    spatial prediction, supplement, sections S2 and S5.
    """

    def __init__(
        self,
        coords: Columns = ("lon", "lat"),
        *,
        task: str = "regression",
        n_levels: int = 3,
        function: str = "wendland",
        metric: str | None = None,
        hidden_layer_sizes: Sequence[int] = (100, 100, 100),
        dropout: float = 0.5,
        batch_norm: bool = True,
        n_epochs: int = 200,
        batch_size: int = 64,
        learning_rate: float = 1e-3,
        n_members: int | None = None,
        n_bins: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.coords = coords
        self.task = task
        self.n_levels = n_levels
        self.function = function
        self.metric = metric
        self.hidden_layer_sizes = hidden_layer_sizes
        self.dropout = dropout
        self.batch_norm = batch_norm
        self.n_epochs = n_epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.n_members = n_members
        self.n_bins = n_bins
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Train the network. X is read twice. ``y`` has a value for each row, or names a column."""
        self._check_parameters()
        _network.import_torch()
        data = self._fit_input(X, y, self.coords)
        lon_lat = find_lon_lat(data.coords, self.metric)
        extent, levels = scan(data, classify=self.task == "classification")
        if self.task == "classification":
            self.classes_ = _classes(levels[str(data.target)])
        random = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        members = self.n_members or (10 if self.task == "distribution" else 1)
        columns = [*data.coords, *data.features, str(data.target)]
        scratch = dask.config.get("temporary-directory", None)
        with TemporaryDirectory(prefix="dask-whiten-", dir=scratch) as folder:
            blocks = (encode(frame, columns, levels) for frame in partitions(data))
            buckets = Buckets.write(blocks, (extent.rows, len(columns)), Path(folder), random)
            design = Design.fit(
                data, extent, levels, buckets, self.n_levels, self.function, lon_lat
            )
            sample = next(iter(buckets))[:, -1]
            outputs, loss, scaling, histograms = self._choose_loss(sample, extent, members, random)
            trainer = _network.Trainer(
                [design.width, *self.hidden_layer_sizes, outputs],
                members,
                dropout=self.dropout,
                batch_norm=self.batch_norm,
                learning_rate=self.learning_rate,
                random=random,
            )
            self.loss_curve_ = []
            for _ in trange(self.n_epochs, desc="DeepKriging", delay=5, disable=None, leave=False):
                rows = buckets.shuffled(random)
                steps = design.mini_batches(rows, self.batch_size, *scaling)
                self.loss_curve_.append(trainer.epoch(steps, loss))
                if not np.isfinite(self.loss_curve_[-1]):
                    raise ValueError("Training diverged to an infinite loss. Lower learning_rate.")
            network = trainer.export()
            if self.task == "regression" and self.dropout and len(self.hidden_layer_sizes) > 1:
                parts = (
                    bucket[rows] for bucket in buckets for rows in batches(len(bucket), _REFIT_ROWS)
                )
                centre, spread = scaling
                network = network.refitted(
                    (design(part), (part[:, -1] - centre) / spread) for part in parts
                )
        self._fitted = Trained(design, network, scaling, histograms)
        return self

    def predict(self, X: Any) -> Any:
        """Return the mean, or the likeliest class, with shape (n,).

        A row with a missing value gets NaN. No class can stand for that, so a classifier refuses
        such rows here, and gives them NaN in `predict_proba`.
        """
        check_is_fitted(self)
        if self.task == "distribution":
            return self._map(X, partial(_from_bins, self._fitted.histograms.mean))
        if self.task == "regression":
            return self._map(X, partial(_unscale, *self._fitted.scaling))
        chances = partial(
            predict_rows, self._fitted.design, self._fitted.network, _class_probabilities
        )
        return map_to_array(self._new_input(X), partial(_likeliest, chances, self.classes_))

    @available_if(_needs("classification"))
    def predict_proba(self, X: Any) -> Any:
        """Return the probability of each of ``classes_``, with shape (n, n_classes)."""
        return self._map(X, _class_probabilities)

    @available_if(_needs("distribution"))
    def predict_density(self, X: Any, values: ArrayLike) -> Any:
        """Return each row's density at the target ``values`` (k,), with shape (n, k).

        The density is per unit of the target, and zero outside the training targets' range.
        """
        check_is_fitted(self)
        points = np.atleast_1d(np.asarray(values, dtype=np.float64))
        if points.ndim != 1 or np.isnan(points).any():
            raise ValueError("values must be a flat list of target values, with no NaN.")
        return self._map(X, partial(_from_bins, self._fitted.histograms.density, values=points))

    @available_if(_needs("distribution"))
    def predict_quantiles(self, X: Any, quantiles: ArrayLike) -> Any:
        """Return each row's ``quantiles`` (k,), given between 0 and 1, with shape (n, k)."""
        check_is_fitted(self)
        levels = np.atleast_1d(np.asarray(quantiles, dtype=np.float64))
        if levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"quantiles must be a flat list between 0 and 1, not {quantiles!r}.")
        return self._map(X, partial(_from_bins, self._fitted.histograms.quantiles, levels=levels))

    @available_if(_needs("distribution"))
    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and upper ends of the central interval, each with shape (n,)."""
        check_level(level)
        ends = self.predict_quantiles(X, [(1 - level) / 2, (1 + level) / 2])
        return ends[:, 0], ends[:, 1]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R squared, or a classifier's accuracy. Holds y and the predictions in memory."""
        metric = accuracy_score if self.task == "classification" else r2_score
        return self._score(metric, X, y, sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        if self.task == "classification":
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags()
        else:
            tags.estimator_type = "regressor"
            tags.regressor_tags = RegressorTags()
        return tags

    def _map(self, X: Any, finish: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Apply ``finish`` to the network's outputs for the rows of X."""
        data = self._new_input(X)
        return map_to_array(
            data, partial(predict_rows, self._fitted.design, self._fitted.network, finish)
        )

    def _choose_loss(
        self, sample: np.ndarray, extent: Extent, members: int, random: np.random.Generator
    ) -> tuple[int, _network.Loss, tuple[float, float], Histograms | None]:
        """Return the number of outputs, the loss, and the target's scaling and bins.

        ``sample`` is a random sample of the target.
        """
        scaling = (0.0, 1.0)
        lower, upper = extent.lower[-1], extent.upper[-1]
        if self.task == "classification":
            return len(self.classes_), _network.cross_entropy, scaling, None
        if self.task == "regression":
            # A constant target has no spread, and is then predicted exactly.
            spread = sample.std() if np.ptp(sample) else upper - lower
            scaling = (sample.mean(), spread or np.finfo(float).eps * (abs(lower) or 1))
            return 1, _network.squared_error, scaling, None
        if lower == upper:
            raise ValueError(
                "The target is constant, or has only 1 sample, so it has no density. Check y."
            )
        bins = self.n_bins or default_bins(sample, upper - lower, extent.rows)
        histograms = Histograms.draw(lower, upper, members, bins - 1, random)
        loss = partial(_network.joint_binary_cross_entropy, histograms.edges[:, 1:-1])
        return bins, loss, scaling, histograms

    def _check_parameters(self) -> None:
        check_choice("task", self.task, _TASKS)
        check_function(self.function)
        check_scalar(self.n_levels, "n_levels", Integral, min_val=0)
        check_scalar(self.n_epochs, "n_epochs", Integral, min_val=1)
        check_scalar(self.batch_size, "batch_size", Integral, min_val=2 if self.batch_norm else 1)
        for name, least in (("n_members", 1), ("n_bins", 2)):
            if getattr(self, name) is not None:
                check_scalar(getattr(self, name), name, Integral, min_val=least)
        if not (isinstance(self.dropout, Real) and 0 <= self.dropout < 1):
            raise ValueError(f"dropout must be at least 0 and below 1, not {self.dropout!r}.")
        if not (isinstance(self.learning_rate, Real) and self.learning_rate > 0):
            raise ValueError(f"learning_rate must be above 0, not {self.learning_rate!r}.")
        sizes = np.asarray(self.hidden_layer_sizes)
        if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or not (sizes.size and sizes.min() > 0):
            raise ValueError(
                "hidden_layer_sizes must list one or more positive widths, such as (100, 100), "
                f"not {self.hidden_layer_sizes!r}."
            )


def _classes(levels: pd.Index) -> np.ndarray:
    """Return the target's labels as an array, and refuse those that cannot be classes."""
    if len({isinstance(label, str) for label in levels}) > 1:
        raise ValueError("The target mixes text and numbers. Give its labels one type.")
    classes = np.array(levels.tolist())
    if classes.dtype.kind == "f" and np.isinf(classes).any():
        raise ValueError("The target holds infinity. Replace it with a class label or NaN.")
    # Each label goes in thrice, or scikit-learn would warn that they are mostly unique.
    if type_of_target(classes.repeat(3), input_name="y") == "continuous":
        raise ValueError(
            'Unknown label type: the target is continuous. Use task="regression", or give classes.'
        )
    return classes


def _unscale(centre: float, spread: float, outputs: np.ndarray) -> np.ndarray:
    return centre + spread * outputs[..., 0].mean(axis=0)


def _class_probabilities(outputs: np.ndarray) -> np.ndarray:
    return softmax(outputs, axis=-1).mean(axis=0)


def _from_bins(summary: Callable[..., np.ndarray], outputs: np.ndarray, **at: Any) -> np.ndarray:
    return summary(softmax(outputs, axis=-1), **at)


def _likeliest(
    chances: Callable[[pd.DataFrame], np.ndarray], classes: np.ndarray, frame: pd.DataFrame
) -> np.ndarray:
    """Return the most probable class of each row."""
    probabilities = chances(frame)
    unknown = np.isnan(probabilities[:, 0])
    if unknown.any():
        raise ValueError(
            f"Rows such as {list(frame.index[unknown][:3])} have NaN, so they have no class. "
            "Drop or fill them, or call predict_proba, which gives them NaN."
        )
    return classes[probabilities.argmax(axis=1)]
