"""How a variable's numbers are stored: a type, a fill value, a scale and an offset."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from ..._base.errors import count


class Packing(NamedTuple):
    """A value is ``code * scale + offset``, and lies within ``limits``."""

    dtype: np.dtype
    fill: Any = None
    scale: Any = 1
    offset: Any = 0
    limits: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, encoding: Mapping[Any, Any]) -> Self:
        """Read xarray's record of a decoded variable, with its valid range as ``limits``."""
        dtype = np.dtype(encoding.get("rasterio_dtype", encoding["dtype"])).newbyteorder("=")
        fills = (encoding.get(key) for key in ("_FillValue", "missing_value"))
        fill = next((np.ravel(value)[0] for value in fills if value is not None), None)
        if dtype.kind in "iu" and fill is not None:
            fill = int(fill) if np.isfinite(fill) and fill == int(fill) else None
        if dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
            fill = fill and fill % 256**dtype.itemsize
        if dtype.kind == "f":
            fill = np.nan if fill is None else fill
        elif dtype.kind in "iu" and fill is not None:
            fill = fill if np.iinfo(dtype).min <= fill <= np.iinfo(dtype).max else None
        scaling = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        return cls(dtype, fill, *scaling, encoding.get("limits") or (-np.inf, np.inf))

    def encoding(self) -> dict[str, Any]:
        """Return the encoding that xarray's writers take."""
        scaling = {"scale_factor": self.scale, "add_offset": self.offset}
        scaling = {} if (self.scale, self.offset) == (1, 0) else scaling
        return {"dtype": self.dtype, "_FillValue": self.dtype.type(self.fill), **scaling}

    def codes(self, values: Any) -> np.ndarray:
        """Return the codes of some values, not yet rounded."""
        return (np.asarray(values, np.float64) - float(self.offset)) / float(self.scale)

    def packed(self, values: np.ndarray) -> np.ndarray:
        """Return the codes of values that are `storable`."""
        codes = values if (self.scale, self.offset) == (1, 0) else self.codes(values)
        codes = codes if self.dtype.kind == "f" else np.rint(codes)
        return np.where(np.isnan(codes), self.fill, codes).astype(self.dtype)

    def storable(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values that have a code other than the fill value. NaN stays NaN."""
        exact, (low, high) = self.codes(values), np.sort(self.codes(self.limits))
        if self.dtype.kind == "f":
            most = float(np.finfo(self.dtype).max)
            low, high = (self.dtype.type(np.clip(end, -most, most)) for end in (low, high))
            codes, fill = np.clip(exact, low, high).astype(self.dtype), self.dtype.type(self.fill)
            below, above = np.nextafter(fill, low), np.nextafter(fill, high)
        else:
            # float64 holds no whole number beyond 2**53 exactly.
            low = max(np.ceil(low + 1e-3), np.iinfo(self.dtype).min, -(2**53))
            high = min(np.floor(high - 1e-3), np.iinfo(self.dtype).max, 2**53)
            codes, fill = np.clip(np.rint(exact), low, high), self.fill
            below, above = fill - 1, fill + 1
        rises = ((exact >= fill) & (fill < high)) | (fill <= low)
        codes = np.where(codes == fill, np.where(rises, above, below), codes)
        return codes.astype(np.float64) * float(self.scale) + float(self.offset)

    def checked(self, observed: np.ndarray, name: Hashable) -> np.ndarray:
        """Refuse values that this packing would change. Decoding may have been in float32."""
        slack = 2.0**-22 * (abs(observed) + abs(self.offset))
        moved = abs(self._replace(limits=(-np.inf, np.inf)).storable(observed) - observed) > slack
        if moved.any():
            raise ValueError(
                f"Storing {name!r} as {self.dtype} would change {count(int(moved.sum()), 'cell')} "
                f"of one block, such as {observed[moved][0]:g}. Its files are packed differently, "
                "or it was changed after it was read. Leave out keep_type=True (--keep-type)."
            )
        return observed

    def with_fill(self, low: float, high: float, name: Hashable) -> Self:
        """Give whole numbers a fill value that the data, from ``low`` to ``high``, do not use."""
        used, ends = np.rint(self.codes([low, high])), np.iinfo(self.dtype)
        free = [end for end in (ends.min, ends.max) if float(end) not in used]
        if not free:
            raise ValueError(
                f"{name!r} has no fill value, and uses the whole range of {self.dtype}, so nothing "
                "could mark a gap. Leave out keep_type=True (--keep-type)."
            )
        return self._replace(fill=free[0])

    def for_spread(self) -> Self:
        """Adapt the type and step to a standard deviation, so that 0 is not the fill value."""
        scale = abs(self.scale)
        offset = -scale if self.fill == 0 else 0 * scale
        return self._replace(scale=scale, offset=offset, limits=(-np.inf, np.inf))
