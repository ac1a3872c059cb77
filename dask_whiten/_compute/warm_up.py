"""What `ahead` runs: the least calls of the solves, in the order in which they are needed."""

import numpy as np

from .correlation import make_curve
from .matrix import Correlation
from .sharing import Factors, SharedSets, condition_shared
from .solve import OwnKernels, Rows, condition, with_padding


def main() -> None:
    table, index = np.ones((1, 2)), np.zeros((1, 1), np.int32)
    rows = Rows(table, with_padding(table), np.empty(0))
    condition(Correlation(0.5, make_curve(0.5, 1), None), rows, rows, index, index[0])
    print(flush=True)
    parts = OwnKernels(np.array([[0.5, 0.5, 0, 0, 1, 0, 0, 1]]), False, is_single=True)
    condition(parts, rows, rows, index, index[0])
    print(flush=True)
    sets = SharedSets(table, index, np.arange(2), index[0], np.ones(1))
    condition_shared(parts, rows, rows, sets, index[0], Factors())
    print(flush=True)


if __name__ == "__main__":
    main()
