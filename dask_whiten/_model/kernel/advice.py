"""What estimation refuses, and what it warns of."""

import numpy as np

from ..._base.errors import count
from ..._engine.tile.conditioning import find_repeats
from ..._engine.tile.partition import N_EXAMPLES
from ..._io.roles.schema import Schema
from ...kernels import Kernel
from ..constants import NOISY_SHARE
from .covariance import is_uncorrelated, open_parameters
from .likelihood import Evaluation, Likelihood
from .parameters import Magnitudes, Stationary
from .sampling import Linked, used_targets

_GIVE = (
    "pass a kernel with all its parameters, such as Exponential(range=0.3, nugget=0.1) "
    "(--range 0.3 --nugget 0.1)"
)
_LITTLE = "whitening changes little, and neighbours add little to a prediction."
NO_CORRELATION = (
    f"The estimated kernel is nearly all nugget: the target shows next to no spatial correlation "
    f"beyond what the features explain. So {_LITTLE}"
)
EXACT_FIT = (
    "A linear function of the features fits the target exactly, which leaves no residuals to "
    "estimate the kernel from. Is a feature a copy of the target, or are there more features "
    "than rows?"
)
NOT_CONVERGED = (
    "The estimate of the kernel has not converged: the likelihood was still rising when the "
    "search stopped. Give one of its parameters, such as the smoothness or the nugget, or use a "
    "kernel with fewer."
)
RUNAWAY = (
    "The estimate of the kernel has not converged: the field's variance grows without end, because "
    "place or the features all but determine the target. Predictions near the data are sound, but "
    "the variance, range and coefficients mean little. Give the kernel a variance to hold it."
)
UNSETTLED = (
    "The latent field has not converged: it was still changing when the sweeps over the rows "
    "stopped, so probabilities and intervals may be off. A kernel of shorter range or smaller "
    "variance, or more neighbours, settles sooner."
)
_ON_BOUND = {
    ("range", -1): (
        "The estimated range is on its lower bound, below the distance between adjacent "
        "locations: only rows at the same location are correlated."
    ),
    ("smoothness", -1): (
        "The estimated smoothness is on its lower bound: the field varies on every scale. "
        "Look for outliers in the target."
    ),
    ("variance", -1): (
        "The estimated variance is on its lower bound: the noise column explains all of the "
        "target's variation. Check that it holds variances, in the target's units squared."
    ),
}
ABOUT_SHAPE = (NOT_CONVERGED, _ON_BOUND["range", -1])


def check_estimable(kernel: Kernel, schema: Schema, box: np.ndarray, n_rows: int) -> None:
    names = open_parameters(kernel, schema)
    if not schema.targets:
        raise ValueError(
            f"Estimating the kernel's {', '.join(names)} needs a target. Name one, or {_GIVE}."
        )
    if is_uncorrelated(kernel):
        return
    spans = np.ptp(box, axis=0)
    if not spans.any() or ("range" in names and not spans[: schema.n_space].any()):
        raise ValueError(
            f"The kernel cannot be estimated from a single location ({count(n_rows, 'sample')}, "
            f"all at the same point). Check coords, or {_GIVE}."
        )
    if "time_range" in names and not spans[-1]:
        raise ValueError(
            f"The time range cannot be estimated, because column {schema.time!r} holds a single "
            "time. Leave out time= (--time), or give the kernel a time_range (--time-range)."
        )


def check_repeats(rows: Linked, kernel: Kernel) -> None:
    """Coincident rows make the correlation matrix singular unless there is a nugget."""
    if kernel.nugget or is_uncorrelated(kernel) or rows.schema.noise is not None:
        return
    job = rows.job.scope("check")
    hoods = rows.links.neighborhoods(job, rows.layout.tiles)
    calls = [job.task("repeats", k, find_repeats, hood) for k, hood in enumerate(hoods)]
    found = [bundle.meta for bundle in job.gather("", calls)]
    if total := sum(meta["count"] for meta in found):
        pairs = sorted(pair for meta in found for pair in meta["pairs"])[:N_EXAMPLES]
        raise ValueError(
            f"The location of another row is repeated in {count(total, 'row')}, such as rows "
            f"{'; '.join(f'{a} and {b}' for a, b in pairs)}. Coincident points need a nugget "
            "above 0. Pass one, or leave it to be estimated."
        )


def check_targets(lows: np.ndarray, highs: np.ndarray, schema: Schema) -> None:
    for index, low, high in zip(used_targets(schema), lows, highs, strict=True):
        name = schema.targets[index]
        if low == high:
            raise ValueError(
                f"The target {name!r} is constant ({low:g}), so the kernel cannot be estimated "
                f"from it. Check the column, or {_GIVE}."
            )
        if not 1e-100 < high - low < 1e100:
            raise ValueError(
                f"The target {name!r} spans {high - low:g}, so its variance is beyond what "
                "floating point can hold. Rescale it, or list a fill value in na_values "
                "(--na-values)."
            )


def check_noise(schema: Schema, mean_square: float, n_terms: int) -> None:
    """Refuse a noise column that is too large for the target, by much and beyond chance.

    ``mean_square`` is that of the standardised residuals, which should be near 1.
    """
    if mean_square > NOISY_SHARE:
        return
    from scipy.special import chdtr

    freedom = max(n_terms - schema.n_encoded - 1, 1)
    if chdtr(freedom, mean_square * n_terms) < 1e-3:
        raise ValueError(
            f"The target varies only {mean_square:.2g} times as much as the noise column "
            f"{schema.noise!r} and the kernel imply. It must hold variances, in the target's units "
            "squared: square it if it holds standard deviations, scale it down if it is an upper "
            "bound, or leave out noise= (--noise)."
        )


def review(
    best: Evaluation[Stationary],
    parameters: Stationary,
    likelihood: Likelihood,
    scales: Magnitudes,
) -> list[str]:
    """Return what the user should know about an estimate."""
    kernel = best.parameters.kernel
    vector, notes = parameters.near(kernel).vector, []
    sides = (vector > parameters.high - 1e-3).astype(int) - (vector < parameters.low + 1e-3)
    for name, side in zip(parameters.names, sides.tolist(), strict=True):
        if note := _ON_BOUND.get((name.rpartition("__")[2], side)):
            notes.append(note)
    explains_little = np.median(best.v) <= 1 and likelihood.mean(best.v) > 0.97
    if ("nugget" in parameters.names and kernel.nugget > 0.95) or (
        "range" in parameters.names and explains_little and kernel.range < scales.spacing
    ):
        return [NO_CORRELATION]
    return list(dict.fromkeys(notes))
