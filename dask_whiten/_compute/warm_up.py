"""What `ahead` runs: the least calls of the later kernels, in the order that a fit needs them."""

import numpy as np

from .correlation import make_curve
from .matrix import Correlation
from .merge import merge_scales
from .solve import OwnKernels, Rows, condition, with_padding
from .weighted import add_piecewise, fading_weights, outer_at, sum_at, weighted_rows


def main() -> None:
    table, index = np.ones((1, 2)), np.zeros((1, 1), np.int32)
    rows, model = (
        Rows(table, with_padding(table), np.empty(0)),
        Correlation(0.5, make_curve(0.5, 1), None),
    )
    condition(model, rows, rows, index, index[0])
    print(flush=True)
    parts = OwnKernels(np.array([[0.5, 0.5, 0, 0, 1, 0, 0, 1]]), False, is_single=True)
    condition(parts, rows, rows, index, index[0])
    print(flush=True)
    weighted_rows(table, index, table)
    sum_at(1, index, table, table)
    fading_weights(table, table, index, table[0])
    outer_at(1, index, table, np.ones((1, 2, 1)))
    add_piecewise(table, np.zeros(1, np.int64), table[0], table, np.ones((1, 3, 1)), table.copy())
    merge_scales(index, index[None], index[0], 1, 0)


if __name__ == "__main__":
    main()
