"""The flags that describe a model, and the kernel, learner and estimator that they stand for."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from .._api.recipe import TargetOfClasses
from .._base.checks import FAMILIES
from ..kernels import Exponential, Kernel, Matern, Separable, Spherical
from . import _flags

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

    from .. import SpatialClassifier, SpatialRegressor

Result = TypeVar("Result")

_KERNELS = {"exponential": Exponential, "matern": Matern, "spherical": Spherical}
_KERNEL_PARAMETERS = ("range", "nugget", "smoothness", "time_range", "anisotropy", "variance")
_TRANSFORM = ("noise", "n_neighbors", "ordering", "tile_size")
_FOREST_ROWS = 250_000  # its time and size grow faster than its rows
#: The flags that only a fit uses, and that a saved model has therefore settled.
FITTING = (
    *_flags.COLUMNS,
    *("family", "exposure", "learner", "max_learner_rows", "kernel", "time_kernel"),
    *_KERNEL_PARAMETERS,
    *_TRANSFORM,
)


def add_kernel(parser: argparse.ArgumentParser) -> _flags.Flags:
    """Add the flags of the kernel and of the transform. Return the latter's group, for more."""
    add = parser.add_argument_group("kernel", "What is left out is estimated.").add_argument
    add(
        "--kernel",
        choices=["adaptive", *_KERNELS],
        help="default: adaptive; matern with --smoothness; exponential with another parameter",
    )
    add("--range", type=float, help="in the coordinates' units, or km on the sphere")
    add("--nugget", type=float, help="the share of the variance that is not spatial")
    add("--smoothness", type=float, help="of a Matern kernel")
    add("--time-range", type=float, help="in the time column's units, or days for dates")
    add("--time-kernel", choices=_KERNELS, help="make the kernel separable, with this for time")
    add("--anisotropy", type=_anisotropy, metavar="auto|ANGLE,RATIO")
    add("--noise", metavar="NAME", help="a column of measurement variances")
    add("--variance", type=float, help="of the target about its mean; it scales --noise")

    group = parser.add_argument_group("transform")
    add = group.add_argument
    add("--n-neighbors", type=int, metavar="M", help="default: 30")
    add("--ordering", choices=("maxmin", "exact", "given"))
    add("--tile-size", type=int, metavar="ROWS", help="default: 250000")
    return group


def add_family(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the kind of target").add_argument
    add("--family", choices=FAMILIES, help="default: class if the target says so, or normal")
    add("--exposure", metavar="NAME", help="an area or a duration; or the number of trials")


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add all that a command needs to fit a model: the family, the learner and the kernel."""
    add_family(parser)
    add = parser.add_argument_group("learner").add_argument
    add("--learner", choices=("boosting", "forest"), help="under context; default: kriging alone")
    add(
        "--max-learner-rows",
        type=int,
        metavar="N",
        help=f"fit it to a sample; default: 512 MiB of rows, or {_FOREST_ROWS} for a forest",
    )
    add_kernel(parser).add_argument(
        "--n-predict-neighbors",
        type=int,
        metavar="M",
        help="default: twice --n-neighbors, or a store's own",
    )


def transform_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the columns, the kernel and the transform's flags, as keywords of `whiten`."""
    keywords = _flags.given(arguments, *_flags.COLUMNS, *_TRANSFORM)
    if (kernel := _kernel(arguments)) is not None:
        keywords["kernel"] = kernel
    return keywords


def model_keywords(arguments: argparse.Namespace, family: str | None) -> dict[str, Any]:
    """Return those and the other flags of `add_model`, as keywords of `fill_gaps`."""
    keywords = transform_keywords(arguments)
    keywords |= _flags.given(arguments, "exposure", "n_predict_neighbors", "max_learner_rows")
    keywords["method"] = "context"  # for which the settings in `_learner` are chosen
    if family is not None:
        keywords["family"] = family
    if arguments.learner is not None:
        keywords["estimator"] = _learner(arguments.learner, family)
    elif arguments.max_learner_rows is not None:
        raise ValueError("--max-learner-rows needs --learner. Kriging uses every row.")
    if arguments.learner == "forest":
        keywords.setdefault("max_learner_rows", _FOREST_ROWS)
    return keywords


def with_family(arguments: argparse.Namespace, attempt: Callable[[str | None], Result]) -> Result:
    """Call ``attempt`` with ``--family``. Without one, the target may say that it holds classes."""
    try:
        return attempt(arguments.family)
    except TargetOfClasses:
        if arguments.family is not None:
            raise
    return attempt("class")


def fit(arguments: argparse.Namespace, crs: str | None) -> "SpatialRegressor | SpatialClassifier":
    """Fit the model that the flags describe. ``crs`` is that of an input that names none."""
    from .. import SpatialClassifier, SpatialRegressor

    options = _flags.reading(arguments) | _flags.given(arguments, "categorical", "ordering")
    options["progress"] = not arguments.quiet
    if crs is not None:
        options["crs"] = crs
    targets = arguments.target
    y = targets[0] if len(targets) == 1 else targets

    def attempt(family: str | None) -> "SpatialRegressor | SpatialClassifier":
        keywords = model_keywords(arguments, family) | _flags.given(arguments, "scratch")
        for of_fit in ("target", "categorical", "ordering"):
            keywords.pop(of_fit, None)
        if family != "class":
            return SpatialRegressor(**keywords).fit(arguments.input, y, **options)
        del keywords["family"]
        if unfit := list(_flags.given(arguments, "exposure", "noise")):
            raise ValueError(f"--{unfit[0]} is for a target of numbers, not classes. Leave it out.")
        return SpatialClassifier(**keywords).fit(arguments.input, y, **options)

    return with_family(arguments, attempt)


def _anisotropy(text: str) -> str | tuple[float, ...]:
    try:
        return text if text == "auto" else tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError("expected auto, or ANGLE,RATIO such as 30,2") from None


def _kernel(arguments: argparse.Namespace) -> Kernel | None:
    """Build the kernel that the flags name, or return None for the adaptive one."""
    named = list(_flags.given(arguments, *_KERNEL_PARAMETERS, "time_kernel"))
    if arguments.kernel == "adaptive":
        if named:
            raise ValueError(
                f"--kernel adaptive estimates everything, so it takes no "
                f"{_flags.flag_of(named[0])}. Leave out one of the two."
            )
        return None
    if not (named or arguments.kernel):
        return None
    parameters = _flags.given(arguments, *_KERNEL_PARAMETERS)
    kind = _KERNELS[arguments.kernel or ("matern" if "smoothness" in named else "exponential")]
    if arguments.time_kernel is None:
        return kind().set_params(**parameters)
    time = _KERNELS[arguments.time_kernel](range=parameters.pop("time_range", None))
    return Separable(kind().set_params(**parameters), time)


def _learner(name: str, family: str | None) -> "BaseEstimator":
    """Build the learner that ``--learner`` names."""
    from sklearn import ensemble

    kind = "Classifier" if family == "class" else "Regressor"
    if name == "forest":
        trees = {"min_samples_leaf": 5, "max_features": 1 / 3, "max_leaf_nodes": 10_000}
        return getattr(ensemble, f"RandomForest{kind}")(**trees, n_jobs=-1, random_state=0)
    # Left alone, it would stop early on rows drawn one by one, which are near copies of the others.
    rounds = {"max_iter": 200, "learning_rate": 0.05, "early_stopping": False}
    loss = {"loss": "poisson"} if family == "count" else {}
    return getattr(ensemble, f"HistGradientBoosting{kind}")(**rounds, **loss, random_state=0)
