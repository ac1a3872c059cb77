"""DeepKriging's network: trained with PyTorch, then kept and evaluated as NumPy arrays."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from .._base.errors import require
from .._base.records import record

_EPSILON = 1e-3
_RIDGE = 1e-3  # for each row, as a share of a unit's variance

Tensor = Any  # PyTorch is optional, so its type cannot be named here
# A loss takes outputs (members, n, k) and targets (n,), and returns shape (members, n).
Loss = Callable[[Tensor, Tensor], Tensor]


def import_torch() -> ModuleType:
    return require("torch", "torch", "Fitting DeepKriging")


@record("network")
@dataclass(frozen=True)
class Network:
    """Evaluate dense layers with ReLU between them, for each member of an ensemble.

    A layer is its weights (members, inputs, outputs) and its biases (members, 1, outputs).
    """

    layers: tuple[tuple[np.ndarray, np.ndarray], ...]

    def __call__(self, inputs: sparse.csr_matrix) -> np.ndarray:
        """Return shape (members, n, outputs)."""
        weights, biases = self.layers[-1]
        return self._last_hidden(inputs) @ weights + biases

    def _last_hidden(self, inputs: sparse.csr_matrix) -> np.ndarray:
        (weights, biases), *rest = self.layers[:-1]
        values = np.maximum(np.stack([inputs @ member for member in weights]) + biases, 0)
        for weights, biases in rest:
            values = np.maximum(values @ weights + biases, 0)
        return values

    def refitted(self, batches: Iterable[tuple[sparse.csr_matrix, np.ndarray]]) -> "Network":
        """Correct a regressor's output layer by ridge regression, in one pass.

        Training sets that layer, and the batch normalisation before it, for units whose variance
        dropout has raised. Without dropout they vary less, and the output shrinks by about a third.
        """
        weights, biases = self.layers[-1]
        gram: Any = 0.0  # the cross-products of a column of ones, the units and the residual
        for inputs, targets in batches:
            units = self._last_hidden(inputs)
            residuals = targets[:, None] - units @ weights - biases
            columns = np.concatenate([np.ones_like(residuals), units, residuals], axis=-1)
            gram = gram + columns.transpose(0, 2, 1) @ columns
        n = gram[0, 0, 0]
        means = gram[:, :1, 1:] / gram[0, 0, 0]
        centred = gram[:, 1:-1, 1:] - gram[:, 1:-1, :1] * means
        variance = np.einsum("mii->m", centred[..., :-1]) / (n * weights.shape[1])
        penalty = (1 + _RIDGE * n) * variance[:, None, None] + 1e-9 * n
        step = np.linalg.solve(
            centred[..., :-1] + penalty * np.eye(weights.shape[1]), centred[..., -1:]
        )
        shift = means[..., -1:] - means[..., :-1] @ step
        return Network((*self.layers[:-1], (weights + step, biases + shift)))


class Trainer:
    """Train independent networks side by side, on the same mini-batches.

    Dropout follows every hidden layer but the last, and batch normalisation the first and the
    last. The layers are written out because ``torch.nn``'s draw from the global generator, which
    would make concurrent fits irreproducible and disturb the caller's own random numbers.
    """

    def __init__(
        self,
        widths: Sequence[int],
        members: int,
        *,
        dropout: float,
        batch_norm: bool,
        learning_rate: float,
        random: np.random.Generator,
    ) -> None:
        torch = self._torch = import_torch()
        self._dropout = dropout
        self._random = random

        def parameter(values: np.ndarray) -> Tensor:
            return torch.tensor(values, dtype=torch.float32, requires_grad=True)

        self._layers = []
        for inputs, outputs in pairwise(widths):
            limit = np.sqrt(6 / (inputs + outputs))  # Glorot's initialisation.
            weights = random.uniform(-limit, limit, (members, inputs, outputs))
            self._layers.append((parameter(weights), parameter(np.zeros((members, 1, outputs)))))
        # By hidden layer: the running mean and variance, then the learned scale and shift.
        self._norms = {}
        last_hidden = len(widths) - 3
        normalised = sorted({0, last_hidden}) if batch_norm else []
        for layer in normalised:
            size = members * widths[layer + 1]
            running = (
                torch.zeros(size, dtype=torch.float32),
                torch.ones(size, dtype=torch.float32),
            )
            self._norms[layer] = (*running, parameter(np.ones(size)), parameter(np.zeros(size)))
        groups = [*self._layers, *(norm[2:] for norm in self._norms.values())]
        parameters = [tensor for group in groups for tensor in group]
        self._optimiser = torch.optim.Adam(parameters, lr=learning_rate, fused=True)

    def forward(self, inputs: np.ndarray, *, training: bool) -> Tensor:
        """Return a tensor of shape (members, n, outputs)."""
        torch = self._torch
        members = len(self._layers[0][0])
        values = torch.from_numpy(inputs).expand(members, -1, -1)
        for layer, (weights, biases) in enumerate(self._layers[:-1]):
            values = torch.baddbmm(biases, values, weights).relu()
            if training and self._dropout and layer < len(self._layers) - 2:
                kept = self._random.random(tuple(values.shape), np.float32) >= self._dropout
                values = values * torch.from_numpy(kept / np.float32(1 - self._dropout))
            if layer in self._norms:
                # A single row has no variance to normalise by.
                flat = torch.nn.functional.batch_norm(
                    values.transpose(0, 1).flatten(1),
                    *self._norms[layer],
                    training=training and len(inputs) > 1,
                    eps=_EPSILON,
                )
                values = flat.unflatten(1, (members, -1)).transpose(0, 1)
        weights, biases = self._layers[-1]
        return torch.baddbmm(biases, values, weights)

    def epoch(self, batches: Iterable[tuple[np.ndarray, np.ndarray]], loss: Loss) -> float:
        """Take one Adam step for each batch of inputs and targets, and return the mean loss."""
        total = 0.0
        rows = 0
        for inputs, targets in batches:
            self._optimiser.zero_grad()
            losses = loss(self.forward(inputs, training=True), self._torch.from_numpy(targets))
            # Summing over members gives each the gradient that it would have alone.
            losses.mean(dim=1).sum().backward()
            self._optimiser.step()
            total += losses.mean().item() * len(inputs)
            rows += len(inputs)
        return total / rows

    def export(self) -> Network:
        """Fold each batch normalisation into the layer after it."""
        layers = [(_array(weights), _array(biases)) for weights, biases in self._layers]
        for layer, norm in self._norms.items():
            weights, biases = layers[layer + 1]
            mean, variance, scale, shift = (_array(t).reshape(len(weights), 1, -1) for t in norm)
            slope = scale / np.sqrt(variance + _EPSILON)
            biases = biases + (shift - slope * mean) @ weights
            layers[layer + 1] = (slope.transpose(0, 2, 1) * weights, biases)
        return Network(tuple(layers))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().numpy().astype(np.float64)


def squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return (outputs[..., 0] - targets.float()) ** 2


def cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    return -outputs.log_softmax(dim=-1)[:, np.arange(len(targets)), targets.long()]


def joint_binary_cross_entropy(cuts: np.ndarray, outputs: Tensor, targets: Tensor) -> Tensor:
    """Return equation S5.3 of Chen et al., negated, for cut points of shape (members, k - 1)."""
    logs = outputs.log_softmax(dim=-1)
    # Each tail is summed from its own end, since 1 - F cancels where F is near 1.
    below = logs.logcumsumexp(dim=-1)[..., :-1]
    above = logs.flip(-1).logcumsumexp(dim=-1).flip(-1)[..., 1:]
    return -below.where(targets[:, None] <= targets.new_tensor(cuts)[:, None], above).sum(dim=-1)
