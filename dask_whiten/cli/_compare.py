"""Cross-validate the prediction methods on the same folds, and print their scores."""

import argparse
import textwrap

from . import _cluster, _flags, _model_flags

_COMPARISON = ("methods", "folds", "n_splits", "block_size", "max_rows", "random_state")
_COLUMNS = {
    "brier": ("Brier", "{:.4f}"),
    "log_loss": ("Log loss", "{:.4f}"),
    "accuracy": ("Accuracy", "{:.3f}"),
    "deviance": ("Deviance", "{:,.5g}"),
    "rmse": ("RMSE", "{:,.5g}"),
    "moran": ("Moran's I", "{:.3f}"),
    "seconds": ("Seconds", "{:.1f}"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a file, folder, glob or URL")
    _flags.add_columns(parser, needs_target=True)
    _model_flags.add_family(parser)
    add = parser.add_argument_group("comparison").add_argument
    add(
        "--methods",
        type=_flags.names,
        metavar="A,B",
        help="default: all of plain, kriging, context, whiten, backfit, lags, eigenvectors, basis, "
        "deepkriging, treeging",
    )
    add(
        "--folds",
        choices=("map", "random", "block", "location"),
        help="what to hold out; default: map, rows as far from the others as a map's cells are",
    )
    add("--n-splits", type=int, metavar="K", help="default: 5")
    add("--block-size", type=float, help="in the coordinates' units, or km on the sphere")
    add("--max-rows", type=int, metavar="N", help="thin to this; default: 25000")
    add("--random-state", type=int, metavar="SEED", help="default: 0")
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .. import compare

    with _cluster.computing(arguments):
        table = compare(
            arguments.input,
            **_flags.given(arguments, *_flags.COLUMNS, "family", "exposure", *_COMPARISON),
            **_flags.reading(arguments),
            **_flags.running(arguments),
        )
    headings = {name: heading for name, (heading, _) in _COLUMNS.items() if name in table}
    shown = table[list(headings)].rename(columns=headings).rename_axis(None)
    formats = {heading: form.format for heading, form in _COLUMNS.values()}
    print(shown.to_string(formatters=formats, na_rep="-", col_space=10))
    print(
        "\nMedian distance to the nearest training row: "
        f"{table['fold_distance'].iloc[0]:,.5g} in these folds, "
        f"{table['map_distance'].iloc[0]:,.5g} in a map of all rows."
    )
    for name, note in table["note"].items():
        if note:
            print("\n" + textwrap.fill(f"{name}: {note}", 100, break_on_hyphens=False))
