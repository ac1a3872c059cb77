"""One class that was typed in several ways, such as "forest", "Forest" and "forest "."""

import unicodedata
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

# Letter case can be all that tells two short codes apart, as with the rocks "Pz" and "PZ".
_SHORTEST_WORD = 3


def _key(label: str) -> str:
    tidy = " ".join(unicodedata.normalize("NFKC", label).split()).rstrip(".") or label
    return tidy.casefold() if sum(map(str.isalpha, tidy)) >= _SHORTEST_WORD else tidy


def merged(name: Hashable, labels: Iterable[str]) -> list[str]:
    """Keep one spelling of each class: the shortest, and of those the one in small letters."""
    by_key: dict[str, str] = {}
    for label in sorted(sorted(labels, reverse=True), key=len):
        by_key.setdefault(_key(label), label)
    codes: dict[str, str] = {}
    for key, label in by_key.items():
        if (other := codes.setdefault(key.casefold(), label)) != label:
            raise ValueError(
                f"Column {name!r} has the codes {label!r} and {other!r}, which differ only in "
                "case. If they are one class, spell them alike. If not, list the column in "
                "categorical (--categorical), or give it pandas' category type."
            )
    return list(by_key.values())


def places_of(labels: Iterable[str], classes: Sequence[str]) -> np.ndarray:
    """Return each label's place among the classes, or -1 if no one of them is spelled like it."""
    exact = {label: place for place, label in enumerate(classes)}
    alike: dict[str, int] = {}
    for place, label in enumerate(classes):
        alike[_key(label)] = -1 if _key(label) in alike else place
    return np.array([exact.get(label, alike.get(_key(label), -1)) for label in labels], np.intp)
