"""The report as one HTML page that loads nothing else."""

import base64
import io
from html import escape

from .._base.errors import ignoring
from .._base.version import __version__
from ._evidence import Evidence
from ._figures import FIGURES, VALIDATION, figures_of
from ._verdict import Verdict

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


def render(evidence: Evidence, verdict: Verdict) -> str:
    """Return the page as HTML, with its figures embedded."""
    title = escape(f"Whitening report: {evidence.target}")
    facts = "".join(
        f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>"
        for key, text in evidence.facts.items()
        if key != "store"  # a page gets shared, and a URL may hold a secret
    )
    figures = "\n".join(
        f'<figure><img alt="{name}" src="data:image/png;base64,{_png(evidence, name)}">'
        f"<figcaption>{escape(FIGURES[name][1])}</figcaption></figure>"
        for name in figures_of(evidence)
    )
    shown = len(evidence.sample.read("tile"))
    sampled = ""
    if shown < evidence.n_rows:
        sampled = f"Maps and quantiles show {shown:,} random rows, and Moran's I uses all. "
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
{_validation(evidence)}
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
