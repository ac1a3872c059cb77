"""Data to try the library on. Nothing here downloads anything."""

from ._elevation import load_elevation
from ._scenarios import make_scenario

__all__ = ["load_elevation", "make_scenario"]
