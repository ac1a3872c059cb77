"""Cross-validating the library's methods side by side."""

from .table import compare

__all__ = ["compare"]
