"""The report on whether whitening removed the spatial correlation."""

import dataclasses
import html
import os
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from .._api.stores import open_store
from .._api.whitened import Whitened
from .._base.checks import check_choice
from .._io.output.target import FILE, Target
from .._io.paths import PathLike
from .._store.contents import Contents
from ._evidence import Evidence, gather_evidence
from ._figures import FIGURES, figures_of
from ._page import render
from ._verdict import judge

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._api.regressor import SpatialRegressor


class Report:
    """What `report` found. A notebook shows it as the page.

    Attributes
    ----------
    passed : bool
        Whether the whitened residuals are uncorrelated and of even variance.
    verdict : str
        The same in words, with a remedy.
    moran : pandas.DataFrame
        Moran's I ``before`` and ``after``, and the latter's ``standard_error``, indexed by k.
    variogram : pandas.DataFrame
        As from `variogram`, with the semivariances ``before`` and ``after``.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._verdict = judge(evidence)
        self.passed = self._verdict.passed
        self.verdict = f"{self._verdict.headline} {self._verdict.detail}"
        self.moran = evidence.moran.copy()
        self.variogram = evidence.variogram.copy()

    def plot(self, name: str, ax: "Axes | None" = None) -> "Axes":
        """Draw one figure on ``ax``, or on new axes, and return them.

        ``name`` is one of the maps "target", "before", "after", "regions" and "tiles", or
        "variogram", "moran", "gaps", "quantiles" or "kernel". An adaptive kernel adds the maps
        "std", "range", "nugget", "smoothness" and "ratio", and "validation" (or "practice").
        """
        name = "validation" if name == "practice" else name
        check_choice("name", name, tuple(figures_of(self._evidence)))
        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots(layout="constrained")
        FIGURES[name][0](ax, self._evidence)
        return ax

    def to_html(self) -> str:
        """Return the page, with its figures embedded."""
        return render(self._evidence, self._verdict)

    def __repr__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        style = "width:100%; height:900px; border:0"  # a frame keeps the page's styles to itself
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self.to_html())}"></iframe>'


def report(
    whitened: "Whitened | SpatialRegressor | PathLike",
    path: PathLike | None = None,
    *,
    target: Hashable | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> Report:
    """Check whether whitening removed the spatial correlation, and write a page that shows it.

    Features and the intercept explain part of the whitened target, so it is not noise even under
    the right kernel. The report examines what they leave: ``y - X b``, raw and whitened, with b
    from generalised least squares. Distance is the kernel's own, with anisotropy and time.

    Parameters
    ----------
    whitened : Whitened, SpatialRegressor, path or URL
        A result with a target, a fitted model of the normal family, or the store of either. Under
        "backfit" the target is the learner's out-of-fold residual. No learner is unpickled.
    path : path or URL, optional
        Where to write the self-contained HTML page.
    target : column, optional
        Needed if there are several.
    overwrite : bool
        Replace an existing file.
    storage_options, scratch, progress
        As for `whiten`, whose values are the defaults.

    Returns
    -------
    Report
        With ``passed``, ``verdict``, ``moran``, ``variogram``, ``plot`` and ``to_html``.
    """
    contents = _contents(whitened, storage_options)
    place = contents.place.changed(scratch, storage_options, progress)
    contents = dataclasses.replace(contents, place=place)
    if path is None:
        return Report(gather_evidence(contents, target))
    with Target(path, place.storage_options, overwrite, contents.origin.paths, FILE) as output:
        result = Report(gather_evidence(contents, target))
        output.write_bytes(result.to_html().encode())
    return result


def _contents(given: Any, storage_options: Mapping[str, Any] | None) -> Contents:
    if isinstance(given, str | os.PathLike):
        return open_store(given, storage_options, allow_pickle=None)
    if isinstance(given, Whitened):
        return given._contents
    if hasattr(given, "predict_grid"):
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(given)
        return Contents.of(given._fitted, None)
    raise ValueError(
        "report takes the result of whiten, a fitted SpatialRegressor or the path of a store, not "
        f"a {type(given).__name__}. For a column of a table, use moran or variogram."
    )
