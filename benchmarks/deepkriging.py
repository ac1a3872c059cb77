"""Measure DeepKriging on two simulations from the supplement of Chen et al. (2024).

    python -m benchmarks.deepkriging [surface] [surface-plain] [mixture]

The settings are the paper's, or the estimator's defaults where the paper gives none.
surface-plain repeats surface with no dropout or batch normalisation in either network.
"""

import argparse
import time
from functools import partial

import numpy as np
from scipy.stats import norm
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import KFold, train_test_split

from dask_whiten.models import DeepKriging


def surface(**options: float) -> None:
    """Section S3.2: ten-fold RMSE on a 30 x 30 grid, with and without the basis."""
    points = np.indices((30, 30)).reshape(2, -1).T / 29
    shifted = points.mean(axis=1) - 0.9
    target = np.sin(30 * shifted**4) * np.cos(2 * shifted) + shifted / 2
    folds = list(KFold(10, shuffle=True, random_state=0).split(points))
    errors = {}
    for name, n_levels in {"DeepKriging": 3, "bare coordinates": 0}.items():
        scores = []
        for seed, (train, test) in enumerate(folds):
            model = DeepKriging(
                (0, 1),
                n_levels=n_levels,
                hidden_layer_sizes=(100,) * 4,
                random_state=seed,
                **options,
            ).fit(points[train], target[train])
            scores.append(root_mean_squared_error(target[test], model.predict(points[test])))
        errors[name] = np.array(scores)
        print(f"surface, {name}: RMSE {np.mean(scores):.4f}, SD {np.std(scores, ddof=1):.4f}")
    wins = np.sum(errors["DeepKriging"] < errors["bare coordinates"])
    print(f"surface: DeepKriging is better in {wins} of {len(folds)} folds")


def mixture() -> None:
    """Section S5.2: coverage of 95% bands on 500 of 2,500 points."""
    points = np.linspace(0, 1, 2500)[:, None]
    means = np.hstack([np.sin(5 * points) + 0.7, 2 * np.sin(8 * points)])
    spreads = np.array([0.2, 0.3])
    random = np.random.default_rng(0)
    rows = np.arange(len(points))
    branch = random.integers(2, size=len(points))
    target = random.normal(means[rows, branch], spreads[branch])
    train, test = train_test_split(rows, test_size=500, random_state=0)
    papers_bins = len(np.histogram_bin_edges(target[train], "fd"))
    for name, n_bins in {"default bins": None, "the paper's bins": papers_bins}.items():
        model = DeepKriging((0,), task="distribution", n_bins=n_bins, random_state=0)
        lower, upper = model.fit(points[train], target[train]).predict_interval(points[test])
        covered = np.mean((lower <= target[test]) & (target[test] <= upper))
        # The true distribution is known, which gives the coverage without sampling noise.
        ends = norm.cdf(np.stack([lower, upper])[..., None], means[test], spreads).mean(axis=(1, 2))
        print(
            f"mixture, {name}: covers {covered:.1%} of test rows and "
            f"{ends[1] - ends[0]:.1%} of the true distribution, width {np.mean(upper - lower):.2f}"
        )


def main() -> None:
    studies = {
        "surface": surface,
        "surface-plain": partial(surface, dropout=0, batch_norm=False),
        "mixture": mixture,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="all of them by default")
    for name in parser.parse_args().studies or studies:
        if name not in studies:
            parser.error(f"choose from {list(studies)}")
        start = time.process_time()
        studies[name]()
        print(f"{name}: {time.process_time() - start:.0f} CPU seconds")


if __name__ == "__main__":
    main()
