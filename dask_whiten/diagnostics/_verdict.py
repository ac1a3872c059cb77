"""From the evidence to a plain verdict."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._evidence import Evidence

# With millions of rows any I is significant, so it has to be large enough to matter as well.
_NEGLIGIBLE, _STANDARD_ERRORS, _UNEVEN = 0.03, 3.0, 1.5
_FEWEST_FOR_SPREAD = 300


class Verdict(NamedTuple):
    passed: bool
    headline: str
    detail: str


def margins(evidence: Evidence) -> pd.Series:
    """The largest Moran's I that counts as none, by k. Each fitted term can shift I by 1 / n."""
    chance = _STANDARD_ERRORS * evidence.moran["standard_error"]
    return (chance + evidence.n_terms / evidence.n_rows).clip(lower=_NEGLIGIBLE)


def judge(evidence: Evidence) -> Verdict:
    moran, margin = evidence.moran, margins(evidence)
    excess = moran["after"].abs() / margin
    k = excess.idxmax() if excess.max() > 1 else moran.index[0]
    before, after = moran.loc[k, ["before", "after"]]
    facts = (
        f"Moran's I over {k} neighbours went from {before:z.3f} to {after:z.3f}; "
        f"within ±{margin[k]:.3f} counts as none."
    )
    # Estimation always sets the variance, so a kernel that has none was given.
    given = evidence.covariance.variance is None
    attempt = "Leave the kernel's parameters to be estimated, or try" if given else "Try"
    if excess.max() > 1 and after > 0:
        headline = (
            "Some spatial correlation remains."
            if after < before / 2
            else "Spatial correlation remains."
        )
        advice = (
            f"{attempt} a longer range, a smaller nugget, a smoother Matern kernel or more "
            "neighbours."
        )
        return Verdict(False, headline, f"{facts} {advice}")
    if excess.max() > 1:
        advice = (
            "Neighbours differ more than chance would have it. "
            f"{attempt} a larger nugget, a shorter range or a rougher kernel."
        )
        if evidence.schema.features:
            advice += " A non-linear effect of the features counts as noise here."
        overdone = before >= -margin[k] or after < before - margin[k]
        headline = (
            "The whitening went too far." if overdone else "Negative spatial correlation remains."
        )
        return Verdict(False, headline, f"{facts} {advice}")
    if ratio := _uneven_spread(evidence):
        advice = (
            f"But the whitened residuals of the most isolated tenth of the rows have {ratio:.2g} "
            "times the variance of the best surrounded half, where 1 is right, so prediction "
            f"intervals will be off. {attempt} a Matern kernel."
        )
        return Verdict(
            False, "Neighbours are uncorrelated, but the kernel does not fit.", f"{facts} {advice}"
        )
    if (moran["before"].abs() <= margin).all():
        return Verdict(True, "No spatial correlation was found, before or after.", facts)
    return Verdict(True, "The spatial correlation is gone.", facts)


def _uneven_spread(evidence: Evidence) -> float | None:
    """Under the right kernel, the variance of a whitened residual does not depend on its v."""
    order = np.argsort(evidence.sample.read("variance"), kind="stable")
    squares, n = evidence.sample.read("values")[order, 1] ** 2, len(order)
    isolated, surrounded = squares[-(n // 10) :], squares[: n // 2]
    if n < _FEWEST_FOR_SPREAD or not (isolated.any() and surrounded.any()):
        return None
    ratio = isolated.mean() / surrounded.mean()
    error = np.sqrt(
        sum(part.var() / part.mean() ** 2 / len(part) for part in (isolated, surrounded))
    )
    return ratio if abs(np.log(ratio)) > max(np.log(_UNEVEN), _STANDARD_ERRORS * error) else None
