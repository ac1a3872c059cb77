"""How much each feature matters to a fitted model, whatever its trend or learner."""

from collections.abc import Callable

import numpy as np

from ..._compute.random import shuffled
from ..._engine.tile.bundle import MemoryBundle
from ..._engine.tile.scales import Gathered
from ..._engine.tile.tiles import arranged
from ..._model.predict.model import Model

_N_PAIRS = 5_000


def importance(model: Model, coords: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the root mean square change of a prediction when one feature comes from another row.

    ``coords`` and ``values`` are those of some training rows, with their features. A linear
    trend gives each number the size of its coefficient times its standard deviation, times a
    constant. An exposure gets no entry.
    """
    schema = model.training.schema
    n_features = len(schema.features)
    order = shuffled(np.arange(2 * _N_PAIRS), max(len(values), 2 * _N_PAIRS))
    rows, donors = np.split(order % len(values), 2)
    predict = _without_neighbors(model, coords[rows])
    as_given = predict(values[rows, :n_features])
    unit = np.ones(1)
    if len(schema.targets) > 1:  # each has its own units, which latent fields do not
        unit = values[:, n_features : n_features + len(schema.targets)].std(axis=0)
        unit[unit == 0] = np.inf

    changes = np.empty(n_features - model.response.has_exposure)
    for feature in range(len(changes)):
        permuted = values[rows, :n_features]
        permuted[:, feature] = values[donors, feature]
        changes[feature] = np.sqrt(np.mean(((predict(permuted) - as_given) / unit) ** 2))
    return changes


def _without_neighbors(model: Model, coords: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from features to the (rows, fields) predicted from those and the place.

    With neighbours, a training row would be predicted from itself. The trend alone would not do
    either: under context it is additive, and only the learner knows how features interact.
    """
    new = model.training.schema.for_new_rows(has_noise=False)
    candidates = model.forecaster(new, ("prediction",)).candidates
    shares = model.blend.weights.mean(axis=0)  # over the sizes of gap
    tile_row = model.training.layout.tiles[0].take("values", np.zeros(1, np.intp))
    unused = MemoryBundle({"coords": coords[:1], "values": tile_row})
    no_neighbors = np.full((len(coords), 1), -1, np.int32)

    def predict(features: np.ndarray) -> np.ndarray:
        queries = arranged({"coords": coords, "values": features}, np.arange(len(coords)))
        trial = candidates(Gathered(0, queries, unused, no_neighbors), model.blend.candidates)
        return np.einsum("c,ict->it", shares, trial.predictions)

    return predict
