"""From the public kernels to the numbers that the engine and the store take."""

import math
from typing import Any

import numpy as np

from ... import kernels
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.embedding import Embedding
from ..._io.roles.chart import Chart
from ..._io.roles.schema import Schema
from ...kernels import (
    Adaptive,
    Exponential,
    Kernel,
    Matern,
    Separable,
    Spherical,
    changed,
    fitted_adaptive,
    local_of,
)


def _parts(kernel: Kernel) -> dict[str, Any]:
    """Return the kernel's factors, by the prefix of their parameters."""
    if isinstance(kernel, Separable):
        return {"space__": kernel.space, "time__": kernel.time}
    return {"": kernel}


def summary_of(kernel: Kernel) -> Kernel:
    return Exponential(**kernel.get_params()) if isinstance(kernel, Adaptive) else kernel


def check_kernel(kernel: Any, schema: Schema) -> Kernel:
    """Return a copy of the kernel, with its time range as a number, if it suits the columns."""
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel must be an instance such as dask_whiten.Exponential(), not {kernel!r}."
        )
    if (local := local_of(kernel)) is not None and not is_uncorrelated(kernel):
        local.check(schema)
    if schema.time is None and (isinstance(kernel, Separable) or kernel.time_range is not None):
        raise ValueError("The kernel has a time part, so pass the time column as time= (--time).")
    if kernel.anisotropy is not None and len(schema.coords) != 2:
        raise ValueError("anisotropy needs exactly two coordinates.")
    space, *time = _parts(kernel).values()
    n_axes = schema.n_space if time else schema.n_dimensions
    if isinstance(space, Spherical) and n_axes > 3:
        raise ValueError(
            f"Spherical is a valid correlation in up to 3 dimensions, and these points have "
            f"{n_axes}. Use Exponential or Matern, or Separable for space and time."
        )
    return changed(kernel, time_range=kernels.in_days(kernel.time_range))


def chart_for(given: Kernel | None, box: np.ndarray) -> Chart | None:
    """Choose the chart of rows on the sphere within ``box``, if their kernel may have a direction.

    Any other kernel measures the chord, exactly.
    """
    if (local := local_of(given)) is not None:
        return None if local.chart is None else Chart(*local.chart)
    if given is not None and given.anisotropy is None and not adapts(given):
        return None
    chart = Chart.about(box[:, :3])
    if chart is None and not adapts(given):
        raise ValueError(
            "On the sphere, one anisotropy suits only a region up to 3,000 km across. Leave it "
            "out, or use the default kernel, whose direction follows the place."
        )
    return chart


def is_uncorrelated(kernel: Kernel) -> bool:
    return kernel.range == 0 or kernel.nugget == 1


def adapts(given: Kernel | None) -> bool:
    """Say whether the kernel is the default one, still to be learnt."""
    return given is None or (isinstance(given, Adaptive) and given.range is None)


def is_estimated(given: Kernel | None, schema: Schema) -> bool:
    """Say whether a kernel's shape and variance come from data, and not from the user."""
    if given is None or isinstance(given, Adaptive):
        return True
    if given.variance is not None or is_uncorrelated(given):
        return False
    return any(name != "variance" for name in open_parameters(given, schema))


def open_parameters(kernel: Kernel, schema: Schema) -> list[str]:
    """Return the names, as ``set_params`` takes them, of what is left to estimate."""
    needed = ["range", "nugget"]
    needed += ["time_range"] * (schema.time is not None) + ["variance"] * (schema.noise is not None)
    names = [name for name in needed if getattr(kernel, name) is None]
    names += ["anisotropy"] * (kernel.anisotropy == "auto")
    return names + [
        f"{prefix}smoothness"
        for prefix, part in _parts(kernel).items()
        if isinstance(part, Matern) and part.smoothness is None
    ]


def embedding_of(kernel: Kernel, schema: Schema, origin: np.ndarray) -> Embedding:
    """Return the map after which the kernel has the same range along every axis."""
    if (local := local_of(kernel)) is not None and not is_uncorrelated(kernel):
        return Embedding(local.embedding.matrix, origin)
    matrix = np.eye(schema.n_dimensions)
    if isinstance(kernel.anisotropy, tuple | list) and kernel.anisotropy[1] != 1:
        angle, ratio = math.radians(kernel.anisotropy[0]), kernel.anisotropy[1]
        cos, sin = math.cos(angle), math.sin(angle)
        matrix[:2, :2] = [[cos, sin], [-ratio * sin, ratio * cos]]
    if schema.time is not None and kernel.range:
        matrix[-1, -1] = kernel.range / kernel.time_range
    return Embedding(matrix, origin)


def covariance_of(kernel: Any, schema: Schema, origin: np.ndarray) -> Covariance:
    """``kernel`` must have no open parameters."""
    smoothness = tuple(
        None if isinstance(part, Spherical) else float(getattr(part, "smoothness", 0.5))
        for part in _parts(kernel).values()
    )
    sill, distance = (0, 1) if is_uncorrelated(kernel) else (1 - kernel.nugget, kernel.range)
    numbers = float(sill), float(distance), smoothness, kernel.variance
    local = local_of(kernel)
    is_single = local is not None and local.is_single and not is_uncorrelated(kernel)
    if local is not None and not local.is_exponential:
        return Covariance(local.embedding, *numbers, local.field, is_single)
    return Covariance(embedding_of(summary_of(kernel), schema, origin), *numbers, None, is_single)


def kernel_to_json(kernel: Any) -> Any:
    """Return a kernel as JSON. Of an adaptive kernel, this is only the summary."""
    if isinstance(kernel, Kernel):
        params = kernel.get_params(deep=False)
        return {"name": type(kernel).__name__, **{k: kernel_to_json(v) for k, v in params.items()}}
    if isinstance(kernel, tuple | list):
        return [float(value) for value in kernel]
    return kernel if kernel is None or isinstance(kernel, str) else float(kernels.in_days(kernel))


def kernel_from_json(record: Any, local: Any = None) -> Any:
    if isinstance(record, list):
        return tuple(record)
    if not isinstance(record, dict):
        return record
    classes = {name: getattr(kernels, name) for name in kernels.__all__}
    params = {key: kernel_from_json(value) for key, value in record.items() if key != "name"}
    if record["name"] == "Adaptive":
        return fitted_adaptive(params, local)
    return classes[record["name"]](**params)
