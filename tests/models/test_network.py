import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import softmax

from dask_whiten.models import _network
from dask_whiten.models._histograms import Histograms, default_bins

torch = pytest.importorskip("torch")


@pytest.mark.parametrize("hidden", [[6], [6, 5, 4]])
def test_the_exported_arrays_compute_what_was_trained(hidden):
    random = np.random.default_rng(0)
    inputs, targets = random.random((20, 3), np.float32), random.random(20)
    trainer = _network.Trainer(
        [3, *hidden, 1], 2, dropout=0.5, batch_norm=True, learning_rate=0.05, random=random
    )
    trainer.epoch([(inputs, targets)] * 10, _network.squared_error)
    expected = trainer.forward(inputs, training=False).detach().numpy()
    np.testing.assert_allclose(trainer.export()(sparse.csr_matrix(inputs)), expected, atol=1e-5)


def test_joint_binary_cross_entropy_matches_its_formula():
    random = np.random.default_rng(0)
    outputs, targets = random.normal(size=(2, 7, 5)), random.random(7)
    cuts = np.sort(random.random((2, 4)))
    below = softmax(outputs, axis=-1).cumsum(axis=-1)[..., :-1]
    expected = -stats.bernoulli.logpmf(targets[:, None] <= cuts[:, None], below).sum(axis=-1)
    found = _network.joint_binary_cross_entropy(cuts, torch.tensor(outputs), torch.tensor(targets))
    np.testing.assert_allclose(found.numpy(), expected)


def test_an_ensemble_is_the_mixture_of_its_histograms():
    random = np.random.default_rng(0)
    histograms = Histograms.draw(-2, 5, 3, 6, random)
    chances = random.dirichlet(np.ones(7), (3, 1))
    members = [
        stats.rv_histogram((p[0], edges), density=False)
        for p, edges in zip(chances, histograms.edges, strict=True)
    ]
    values, levels = np.linspace(-3.1, 6, 40), np.linspace(0, 1, 21)
    density = np.mean([member.pdf(values) for member in members], axis=0)
    np.testing.assert_allclose(histograms.density(chances, values)[0], density)
    np.testing.assert_allclose(histograms.mean(chances), np.mean([m.mean() for m in members]))
    quantiles = histograms.quantiles(chances, levels)[0]
    reached = np.mean([member.cdf(quantiles) for member in members], axis=0)
    np.testing.assert_allclose(reached, levels, atol=1e-12)


def test_the_default_bins_refine_the_freedman_diaconis_rule():
    sample = np.random.default_rng(0).normal(size=700)
    expected = len(np.histogram_bin_edges(sample, "fd")) - 1
    assert default_bins(sample, np.ptp(sample), 700) == 4 * expected
    assert default_bins(sample, np.ptp(sample), 10**7) == 200
