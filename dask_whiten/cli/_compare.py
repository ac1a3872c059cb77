"""Cross-validate the prediction methods on the same folds, and print their scores."""

import argparse
import textwrap

from . import _cluster, _flags

_PASSED_ON = (
    *("coords", "target", "features", "categorical", "time", "metric"),
    *("methods", "folds", "n_splits", "block_size", "max_rows", "random_state"),
)
_HEADINGS = {"rmse": "RMSE", "moran": "Moran's I", "seconds": "Seconds"}
_FORMATS = {"RMSE": "{:,.5g}".format, "Moran's I": "{:.3f}".format, "Seconds": "{:.1f}".format}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a file, folder, glob or URL")
    _flags.add_columns(parser, needs_target=True)
    add = parser.add_argument_group("comparison").add_argument
    add(
        "--methods",
        type=_flags.names,
        metavar="A,B",
        help="default: all of plain, kriging, whiten, backfit, lags, eigenvectors, basis, "
        "deepkriging, treeging",
    )
    add(
        "--folds",
        choices=("random", "block", "location"),
        default="random",
        help="what to hold out",
    )
    add("--n-splits", type=int, default=5, metavar="K", help="default: 5")
    add("--block-size", type=float, help="in the coordinates' units, or km on the sphere")
    add("--max-rows", type=int, default=25_000, metavar="N", help="thin to this; default: 25000")
    add("--random-state", type=int, default=0, metavar="SEED", help="default: 0")
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from ..model_selection._compare import compare

    with _cluster.computing(arguments):
        table = compare(
            arguments.input,
            **{name: getattr(arguments, name) for name in _PASSED_ON},
            **_flags.options(arguments),
        )
    shown = table[list(_HEADINGS)].rename(columns=_HEADINGS).rename_axis(None)
    print(shown.to_string(formatters=_FORMATS, na_rep="-", col_space=10))
    for name, note in table["note"].items():
        if note:
            print(
                "\n"
                + textwrap.fill(f"{name}: {arguments.reword(note)}", 100, break_on_hyphens=False)
            )
