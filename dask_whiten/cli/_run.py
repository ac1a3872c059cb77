"""Whiten a table into a Zarr store."""

import argparse
import contextlib
import hashlib
from collections.abc import Iterator
from typing import Any

from .._io.paths import full_url, list_files, locate
from .._pipeline.scratch import has_work, remove, sweep
from .._whiten import whiten
from ..kernels import Exponential, Kernel, Matern, Separable, Spherical
from . import _cluster, _options

_KERNELS = {"exponential": Exponential, "matern": Matern, "spherical": Spherical}
_PASSED_ON = (
    *("coords", "target", "features", "categorical", "time", "metric", "noise"),
    *("n_neighbors", "ordering", "tile_size", "row_order", "missing", "dtype"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a file, folder, glob or URL")
    parser.add_argument("output", metavar="OUT.zarr")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a store or unfinished run"
    )
    parser.add_argument("--resume", action="store_true", help="go on from an interrupted run")
    _options.add_columns(parser)

    add = parser.add_argument_group("kernel", "What is left out is estimated.").add_argument
    add("--kernel", choices=_KERNELS, help="default: exponential")
    add("--range", type=float, help="in the coordinates' units, or km on the sphere")
    add("--nugget", type=float, help="the share of the variance that is not spatial")
    add("--smoothness", type=float, help="of a Matern kernel")
    add("--time-range", type=float, help="in the time column's units, or days for dates")
    add("--time-kernel", choices=_KERNELS, help="make the kernel separable, with this for time")
    add("--anisotropy", type=_anisotropy, metavar="auto|ANGLE,RATIO")
    add("--noise", metavar="NAME", help="a column of measurement variances")
    add("--variance", type=float, help="of the target about its mean; it scales --noise")

    add = parser.add_argument_group("transform").add_argument
    add("--n-neighbors", type=int, default=30, metavar="M", help="default: 30")
    add("--ordering", choices=("maxmin", "exact", "given"), default="maxmin")
    add("--tile-size", type=int, default=250_000, metavar="ROWS", help="default: 250000")
    add("--row-order", choices=("input", "tile"), default="input")
    add("--missing", choices=("drop", "raise"), default="drop", help="for rows with NaN")
    add("--dtype", choices=("float64", "float32"), default="float64", help="of the stored arrays")
    _options.add_reading(parser)
    _cluster.add_arguments(parser)


def _anisotropy(text: str) -> Any:
    try:
        return text if text == "auto" else tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError("expected auto, or ANGLE,RATIO such as 30,2") from None


def _kernel(arguments: argparse.Namespace) -> Kernel | None:
    keys = ("range", "nugget", "smoothness", "time_range", "anisotropy", "variance")
    given = {key: getattr(arguments, key) for key in keys if getattr(arguments, key) is not None}
    if not (given or arguments.kernel or arguments.time_kernel):
        return None
    family = _KERNELS[arguments.kernel or ("matern" if "smoothness" in given else "exponential")]
    if arguments.time_kernel is None:
        return family().set_params(**given)
    time = _KERNELS[arguments.time_kernel](range=given.pop("time_range", None))
    return Separable(family().set_params(**given), time)


def execute(arguments: argparse.Namespace) -> None:
    from .._store.target import Target

    kernel, options = _kernel(arguments), arguments.storage_options
    inputs = list_files([arguments.input], options)[1]
    with (
        Target(arguments.output, options, arguments.overwrite, inputs) as target,
        _scratch(arguments, target) as scratch,
        _cluster.computing(arguments),
    ):
        target.check_shared()
        whitened = whiten(
            arguments.input,
            **{name: getattr(arguments, name) for name in _PASSED_ON},
            **_options.reading(arguments),
            kernel=kernel,
            scratch=scratch,
            resume=True,
            progress=not arguments.quiet,
        )
        print(whitened._write(target, None, whitened._place))


@contextlib.contextmanager
def _scratch(arguments: argparse.Namespace, target: Any) -> Iterator[str]:
    """A folder for this target's work, kept only if the run fails in a way that can be resumed."""
    filesystem, path = target.filesystem, target.scratch
    if arguments.scratch:
        filesystem, parent = locate(arguments.scratch, arguments.storage_options)
        path = f"{parent}/dask-whiten-{hashlib.sha256(target.url.encode()).hexdigest()[:16]}"
    started = has_work(filesystem, path)
    if started and not (arguments.resume or arguments.overwrite):
        raise ValueError(
            f"An interrupted run left work for {target.url}. Pass --resume to go on from it, "
            "or --overwrite to start afresh."
        )
    resuming = started and arguments.resume
    if not resuming:
        remove(filesystem, path)
    try:
        yield full_url(filesystem, path)
    except BaseException as error:
        mistake = isinstance(error, ValueError | ImportError)  # it would only happen again
        if resuming or (not mistake and has_work(filesystem, path)):
            sweep(filesystem, path)
            if not mistake:
                error.add_note("Repeat the command with --resume to go on from here.")
            raise
        remove(filesystem, path)
        target.discard_drafts()
        raise
    remove(filesystem, path)
