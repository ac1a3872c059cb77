"""The report on whether whitening removed the spatial correlation, and its HTML page.

The page loads nothing else.
"""

import base64
import dataclasses
import html
import io
import os
from collections.abc import Hashable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from .._api.stores import open_store
from .._api.whitened import Whitened
from .._base.checks import check_choice
from .._base.errors import ignoring
from .._base.version import __version__
from .._io.output.target import FILE, Target
from .._io.paths import PathLike
from .._store.contents import Contents
from ._evidence import Evidence, gather_evidence
from ._figures import FIGURES, VALIDATION, caption_of, figures_of
from ._verdict import Verdict, judge

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 1280px; margin: 0 auto; padding: 1rem 1.5rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem }
h2 { font-size: 1.2rem; margin: 0 }
section { padding: .8rem 1.2rem; border-left: 6px solid #b35900; background: #fff4e5 }
section.passed { border-color: #1a7f37; background: #eaf7ee }
section p { margin: .3rem 0 0 }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(340px, 100%), 1fr));
       gap: 1.5rem; margin: 1.5rem 0; align-items: start }
figure { margin: 0 }
img { width: 100% }
figcaption, footer, table { font-size: .85rem; color: #4b5560 }
th { text-align: left; vertical-align: top; padding-right: 1rem; white-space: nowrap }
"""

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._api.classifier import SpatialClassifier
    from .._api.regressor import SpatialRegressor


def render(evidence: Evidence, verdict: Verdict) -> str:
    """Return the page as HTML, with its figures embedded."""
    title = escape(f"Whitening report: {evidence.target}")
    if evidence.outcomes is not None:
        title = escape(f"Model report: {evidence.target} ({evidence.outcomes.response.family})")
    facts = "".join(
        f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>"
        for key, text in evidence.facts.items()
        if key != "store"  # a page gets shared, and a URL may hold a secret
    )
    figures = "\n".join(
        f'<figure><img alt="{name}" src="data:image/png;base64,{_png(evidence, name)}">'
        f"<figcaption>{escape(caption_of(evidence, name))}</figcaption></figure>"
        for name in figures_of(evidence)
    )
    shown = len(evidence.sample.read("tile"))
    sampled = ""
    if shown < evidence.n_rows:
        what = "Maps and quantiles" if evidence.outcomes is None else "Maps, plots and scores"
        sampled = f"{what} show {shown:,} random rows, and Moran's I uses all. "
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
<section class="{"passed" if verdict.passed else "failed"}">
<h2>{escape(verdict.headline)}</h2>
<p>{escape(verdict.detail)}</p>
</section>
<main>
{figures}
<table>{facts}</table>
</main>
{_validation(evidence)}{_scores(evidence)}
<footer>{sampled}Made by dask-whiten {__version__}.</footer>
</body>
</html>
"""


def _validation(evidence: Evidence) -> str:
    """Return the table of block cross-validation as HTML, if the model has one."""
    if evidence.validation is None:
        return ""
    table = (
        evidence.validation.rename(columns=VALIDATION).rename_axis("rows in a block").reset_index()
    )
    cells = table.to_html(index=False, border=0, na_rep="-", float_format="{:.3g}".format)
    note = "They also set the model's weights and intervals, so new gaps may score a little worse."
    return f"<h2>Scores in block cross-validation</h2>\n{cells}\n<footer><p>{note}</p></footer>"


def _scores(evidence: Evidence) -> str:
    """Return the scores of classes, counts or amounts as HTML."""
    if evidence.outcomes is None:
        return ""
    stages = {"before": "features alone", "after": "with neighbours"}
    cells = evidence.outcomes.scores.rename(stages).to_html(border=0, float_format="{:.3g}".format)
    note = (
        "Each row is predicted from those before it, over gaps of every size, by the kernel and "
        "a simple trend. A learner, and what the fit corrects on held-out rows, are not in these "
        "scores. Lower is better, but for accuracy, and for coverage, which should be 0.95."
    )
    return f"<h2>Scores</h2>\n{cells}\n<footer><p>{note}</p></footer>"


def _png(evidence: Evidence, name: str) -> str:
    """Draw one figure, and return it as a PNG in base 64."""
    from matplotlib.figure import Figure

    figure = Figure((4.8, 4.0), layout="constrained")
    buffer = io.BytesIO()
    FIGURES[name][0](figure.add_subplot(), evidence)
    # The page's own text has every column name, also in scripts that the font lacks.
    with ignoring("Glyph .* missing from|Matplotlib currently does not"):
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


class Report:
    """What `report` found. A notebook shows it as the page.

    Attributes
    ----------
    passed : bool
        Whether the residuals are uncorrelated and of even variance. Classes, counts and amounts
        must be calibrated too.
    verdict : str
        The same in words, with a remedy.
    moran : pandas.DataFrame
        Moran's I ``before`` and ``after``, and the latter's ``standard_error``, indexed by k.
    variogram : pandas.DataFrame
        As from `variogram`, with the semivariances ``before`` and ``after``.
    scores : pandas.DataFrame or None
        For classes, counts and amounts: those of `scores`, in the rows "before" and "after".
    calibration : pandas.DataFrame or None
        For the same: ``n_rows``, the ``predicted`` and ``observed`` mean, and the latter's
        ``standard_error``, by any class and by bin of the prediction.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._verdict = judge(evidence)
        self.passed = self._verdict.passed
        self.verdict = f"{self._verdict.headline} {self._verdict.detail}"
        self.moran = evidence.moran.copy()
        self.variogram = evidence.variogram.copy()
        outcomes = evidence.outcomes
        self.scores = None if outcomes is None else outcomes.scores.copy()
        self.calibration = None if outcomes is None else outcomes.calibration.copy()

    def plot(self, name: str, ax: "Axes | None" = None) -> "Axes":
        """Draw one figure on ``ax``, or on new axes, and return them.

        ``name`` is one of the maps "target", "before", "after", "regions" and "tiles", or
        "variogram", "moran", "gaps", "quantiles" or "kernel". An adaptive kernel adds the maps
        "std", "range", "nugget", "smoothness" and "ratio", and "validation" (or "practice").
        Classes, counts and amounts add "calibration" and "ranks".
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
    whitened: "Whitened | SpatialRegressor | SpatialClassifier | PathLike",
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

    For classes, counts and amounts it examines randomised quantile residuals, with a fixed seed:
    from the trend alone, and given the rows before each row. It also scores those predictions,
    and checks their calibration.

    Parameters
    ----------
    whitened : Whitened, SpatialRegressor, SpatialClassifier, path or URL
        A result with a target, a fitted model, or the store of either. No learner is unpickled.
        Under "backfit" a normal target is the learner's out-of-fold residual. Other families
        need "context", or no learner.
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
        With ``passed``, ``verdict``, ``moran``, ``variogram``, ``scores``, ``calibration``,
        ``plot`` and ``to_html``.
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
        "report takes the result of whiten, a fitted spatial model or the path of a store, not "
        f"a {type(given).__name__}. For a column of a table, use moran or variogram."
    )
