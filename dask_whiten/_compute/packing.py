"""Neighbour sets in about a third of their bytes.

Rows are in spatial order, so nearby queries point into the same few pages of 256 rows. An entry
keeps its place within its page. The page is written down only where it differs from that of the
last entry with a similar place, which a bit for each entry marks.
"""

import numpy as np

from .jit import kernel

MOST_ROWS = 2**24 - 1
_SIMILAR = 4  # bits of the place that do not count


def pack(found: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the places, marks and pages of int32 ``found`` (q, m), from -1 to below MOST_ROWS."""
    places, marks = np.empty(found.shape, np.uint8), np.empty(found.size, np.uint8)
    pages = np.empty(found.size + 1, np.uint16)
    n_pages = _pack(found.reshape(-1), places.reshape(-1), marks, pages, np.zeros(256, np.int32))
    return places, np.packbits(marks), pages[: n_pages + 1].copy()


def unpack(places: np.ndarray, marks: np.ndarray, pages: np.ndarray) -> np.ndarray:
    found, last = np.empty(places.shape, np.int32), np.zeros(256, np.int32)
    _unpack(places.reshape(-1), np.unpackbits(marks), pages, found.reshape(-1), last)
    return found


@kernel
def _pack(
    found: np.ndarray, places: np.ndarray, marks: np.ndarray, pages: np.ndarray, last: np.ndarray
) -> int:
    n_pages = np.uint64(0)
    for i in range(len(found)):
        page, place = (found[i] + 1) >> 8, (found[i] + 1) & 255
        is_new = last[np.uint64(place >> _SIMILAR)] != page
        last[np.uint64(place >> _SIMILAR)] = pages[n_pages] = page
        places[i], marks[i] = place, is_new
        n_pages += np.uint64(is_new)
    pages[n_pages] = 0  # `_unpack` looks one ahead
    return np.int64(n_pages)  # type: ignore[return-value]


@kernel
def _unpack(
    places: np.ndarray, marks: np.ndarray, pages: np.ndarray, found: np.ndarray, last: np.ndarray
) -> None:
    n_pages = np.uint64(0)
    for i in range(len(found)):
        place, is_new = np.int32(places[i]), np.int32(marks[i])
        old = last[np.uint64(place >> _SIMILAR)]
        page = old + is_new * (np.int32(pages[n_pages]) - old)  # a branch would often be missed
        last[np.uint64(place >> _SIMILAR)] = page
        found[i] = (page << 8 | place) - 1
        n_pages += np.uint64(is_new)
