"""Correlation functions.

Two rows at distance d have correlation ``(1 - nugget) * rho(d / range)``, and a row has correlation
1 with itself. ``range=0`` and ``nugget=1`` both mean no correlation.
"""

import copy
import datetime
import math
import numbers
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ._base.records import from_plain, to_plain

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Adaptive", "Exponential", "Matern", "Separable", "Spherical"]

_MIN_SMOOTHNESS, _MAX_SMOOTHNESS = 0.05, 50.0
_IN_KM = "range_in_km"  # the key of that flag in a pickled kernel


class Kilometres(float):
    """Mark a fitted range as km, so that it is not read as degrees when it is passed back."""


class _Parameters:
    """Follow scikit-learn's parameter protocol, so that searches can set ``kernel__range``."""

    _names: ClassVar[tuple[str, ...]]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments."""
        params = {name: getattr(self, name) for name in self._names}
        for name, part in list(params.items()):
            if deep and isinstance(part, _Parameters):
                params.update({f"{name}__{key}": item for key, item in part.get_params().items()})
        return params

    def set_params(self, **params: Any) -> Self:
        """Change parameters in place."""
        vars(self).update(vars(changed(self, **params)))
        return self

    def __replace__(self, **params: Any) -> Self:
        """Return a checked copy with some parameters changed."""
        arguments = {
            name: changed(part) if isinstance(part, _Parameters) else copy.copy(part)
            for name, part in self.get_params(deep=False).items()
        }
        for key, value in sorted(params.items(), key=lambda item: "__" in item[0]):
            name, _, rest = key.partition("__")
            if name not in arguments or (rest and not isinstance(arguments[name], _Parameters)):
                raise ValueError(
                    f"{type(self).__name__} has no parameter {key!r}. "
                    f"It has: {', '.join(self.get_params())}."
                )
            arguments[name] = changed(arguments[name], **{rest: value}) if rest else value
        return type(self)(**arguments)

    def __getstate__(self) -> dict[str, Any]:
        """Hold a range in km as a float and a flag, so that a pickle names only the kernel."""
        state = dict(vars(self))
        if isinstance(state.get("range"), Kilometres):
            state["range"] = float(state["range"])
            state[_IN_KM] = True
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop(_IN_KM, False):
            state["range"] = Kilometres(state["range"])
        vars(self).update(state)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __repr__(self) -> str:
        shown = (f"{k}={_show(v)}" for k, v in self.get_params(deep=False).items() if v is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def changed(kernel: Any, **params: Any) -> Any:
    """Return a copy with some parameters changed, as `copy.replace` does from Python 3.13 on."""
    return kernel.__replace__(**params)


def _show(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_show, value))})"
    return f"{value:.6g}" if isinstance(value, numbers.Real) else repr(value)


def _check(name: str, value: Any, low: float, high: float, wanted: str) -> None:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if value is not None and not (number and low <= value <= high and math.isfinite(value)):
        raise ValueError(f"{name} must be {wanted}, or None to estimate it. Got {value!r}.")


def in_days(value: Any) -> Any:
    """Convert a timedelta to a number of days, and return anything else as it is."""
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return value / np.timedelta64(1, "D") if isinstance(value, np.timedelta64) else value


class _Stationary(_Parameters):
    _names: ClassVar[tuple[str, ...]] = ("range", "nugget", "time_range", "anisotropy", "variance")

    def __init__(
        self,
        range: float | None = None,
        nugget: float | None = None,
        *,
        time_range: Any = None,
        anisotropy: tuple[float, float] | str | None = None,
        variance: float | None = None,
    ) -> None:
        _check("range", range, 0, math.inf, "a distance of at least 0")
        _check("nugget", nugget, 0, 1, "a share of the variance, from 0 to 1")
        _check("time_range", in_days(time_range), 1e-300, math.inf, "a span of time above 0")
        _check("variance", variance, 1e-300, math.inf, "above 0")
        if not (anisotropy is None or _is_auto(anisotropy) or _is_angle_and_ratio(anisotropy)):
            raise ValueError(
                "anisotropy must be None, 'auto', or (angle in degrees, ratio above 0). "
                f"Got {anisotropy!r}."
            )
        self.range = range
        self.nugget = nugget
        self.time_range = time_range
        self.anisotropy = anisotropy
        self.variance = variance


def _is_auto(anisotropy: Any) -> bool:
    return isinstance(anisotropy, str) and anisotropy == "auto"


def _is_angle_and_ratio(pair: Any) -> bool:
    return (
        isinstance(pair, tuple | list)
        and len(pair) == 2
        and all(isinstance(value, numbers.Real) and math.isfinite(value) for value in pair)
        and pair[1] > 0
    )


class Exponential(_Stationary):
    """The exponential kernel, rho(t) = exp(-t).

    Parameters
    ----------
    range : float, optional
        In the units of the coordinates, or km on the sphere. Estimated if None.
    nugget : float, optional
        The share of the variance that is not spatial, from 0 to 1. Estimated if None.
    time_range : float or timedelta, optional
        The span of time that counts as much as ``range``: in the time column's units, or days for
        dates. Estimated if None and there is a time column.
    anisotropy : (float, float) or "auto", optional
        ``(angle, ratio)``: ``range`` holds along the direction ``angle`` degrees from the first
        coordinate axis towards the second, and ``range / ratio`` across it. "auto" estimates both.
        It needs two coordinates. On the sphere, the angle runs from east to north, and the rows
        must lie within a region up to 3,000 km across.
    variance : float, optional
        Of the target about its mean, nugget included. Estimation fills it in. It changes the
        transform only with ``noise=``, whose variances it scales.
    """


class Spherical(_Stationary):
    """The spherical kernel, rho(t) = 1 - 1.5 t + 0.5 t^3 up to t = 1, and 0 beyond.

    It is valid in up to three dimensions. The parameters are those of `Exponential`.
    """


class Matern(_Stationary):
    """The Matern kernel, rho(t) = 2^(1 - nu) / Gamma(nu) * t^nu * K_nu(t).

    With t the distance over the range, so that nu = 0.5 is `Exponential`.

    Parameters
    ----------
    smoothness : float, optional
        nu, from 0.05 to 50. Estimated if None. The other parameters are those of `Exponential`.
    """

    _names = ("smoothness", *_Stationary._names)

    def __init__(
        self,
        *,
        smoothness: float | None = None,
        range: float | None = None,
        nugget: float | None = None,
        time_range: Any = None,
        anisotropy: tuple[float, float] | str | None = None,
        variance: float | None = None,
    ) -> None:
        wanted = f"from {_MIN_SMOOTHNESS:g} to {_MAX_SMOOTHNESS:g}"
        _check("smoothness", smoothness, _MIN_SMOOTHNESS, _MAX_SMOOTHNESS, wanted)
        super().__init__(
            range, nugget, time_range=time_range, anisotropy=anisotropy, variance=variance
        )
        self.smoothness = smoothness


class Separable(_Parameters):
    """The product of a kernel of distance and a kernel of time.

    Parameters
    ----------
    space : Exponential, Matern or Spherical
        Holds the range, nugget, anisotropy and variance.
    time : Exponential, Matern or Spherical
        Its ``range`` is the time range. It has no nugget of its own.
    """

    _names = ("space", "time")
    _aliases: ClassVar[dict[str, str]] = {
        "time_range": "time__range",
        **{name: f"space__{name}" for name in ("range", "nugget", "anisotropy", "variance")},
    }

    def __init__(self, space: _Stationary, time: _Stationary) -> None:
        if not (isinstance(space, _Stationary) and isinstance(time, _Stationary)):
            raise ValueError("Separable takes two kernels: Exponential, Matern or Spherical.")
        extras = (space.time_range, time.time_range, time.anisotropy, time.variance)
        if time.nugget or time.range == 0 or any(value is not None for value in extras):
            raise ValueError(
                "In Separable(space, time), the time kernel takes only a range above 0, which is "
                "the time range, and a smoothness. Give the nugget to the space kernel."
            )
        self.space, self.time = space, time

    range = property(lambda self: self.space.range)
    nugget = property(lambda self: self.space.nugget)
    anisotropy = property(lambda self: self.space.anisotropy)
    variance = property(lambda self: self.space.variance)
    time_range = property(lambda self: self.time.range)

    def __replace__(self, **params: Any) -> Self:
        return super().__replace__(
            **{self._aliases.get(key, key): item for key, item in params.items()}
        )


class Adaptive(_Parameters):
    """A kernel that is learnt from the data, and changes with place. It is the default.

    It is a sum of up to three Matern parts, each with its own range, smoothness and anisotropy, a
    nugget, and a lasting offset for each station. Its variance also follows the size of the gap.
    It keeps only what the data bear out: with few rows, or a stationary field, one exponential.

    A fitted one can be passed back as ``kernel=``, and is then not estimated again.

    Attributes
    ----------
    range, nugget, variance, anisotropy, time_range
        A summary: those of the best single `Exponential`, or None before fitting. They cannot be
        changed: start from ``Exponential(**kernel.get_params())``. An estimator's ``set_params``
        does that for you when it is given ``kernel__range`` or the like.
    """

    _names = _Stationary._names
    range: Any
    nugget: Any
    time_range: Any
    anisotropy: Any
    variance: Any

    def __init__(self) -> None:
        vars(self).update(dict.fromkeys(self._names))
        self._local: Any = None

    def at(self, points: Any) -> "pd.DataFrame":
        """Return the fitted parameters at some places.

        Parameters
        ----------
        points : DataFrame with the coordinate columns, or array of shape (n, coordinates)

        Returns
        -------
        DataFrame
            One row for each point, which is NaN if a coordinate is.

            - ``std``: of the target about its trend, in its units, without ``noise=``. This and
              ``range`` leave out variation on scales beyond the extent of the data.
            - ``range``: the distance along ``angle`` at which the correlation has fallen to 1 / e,
              in the coordinates' units, or km on the sphere.
            - ``nugget``: the share of the variance that is not spatial.
            - ``smoothness``: from 0.5 to 2.5, between nearby rows.
            - ``angle`` and ``ratio``: the anisotropy there, as for `Exponential`. On the sphere the
              angle runs from east to north. One coordinate has neither.
            - With time, ``time_range``, and ``station``: the share that is a lasting offset.
        """
        if self._local is None:
            raise ValueError(
                "This kernel is not fitted. Use a model's kernel_, or a result's kernel."
            )
        return self._local.at(points, self.variance, bool(self.range))

    def set_params(self, **params: Any) -> Self:
        """Accept the present values, and refuse any other: a summary cannot be changed."""
        if not isinstance(changed(self, **params), Adaptive):
            raise ValueError(
                f"An Adaptive kernel learns its parameters, so {', '.join(params)} cannot be set. "
                "Start from Exponential(...), or from Exponential(**kernel.get_params()) to keep "
                "the fitted values."
            )
        return self

    def __replace__(self, **params: Any) -> Any:
        """Return a copy, or the summary's `Exponential` if a parameter gets another value."""
        summary = self.get_params()
        if all(name in summary and summary[name] == value for name, value in params.items()):
            return fitted_adaptive(summary | params, self._local)
        return changed(Exponential(**summary), **params)

    def __sklearn_clone__(self) -> Self:
        return changed(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_local": to_plain(self._local)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_local": from_plain(state["_local"])})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Adaptive) or other.get_params() != self.get_params():
            return False
        first, second = (local and local.digest() for local in (self._local, other._local))
        return first == second


Kernel = Adaptive | Exponential | Matern | Spherical | Separable


def fitted_adaptive(summary: dict[str, Any], local: Any) -> Adaptive:
    """Make a fitted `Adaptive`. ``local`` is a `LocalKernel`, from a layer above this one."""
    kernel = Adaptive()
    vars(kernel).update(summary, _local=local)
    return kernel


def local_of(kernel: Kernel | None) -> Any:
    """Return what a fitted `Adaptive` holds beyond its summary, or None for any other kernel."""
    return kernel._local if isinstance(kernel, Adaptive) else None
