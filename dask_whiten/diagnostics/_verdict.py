"""From the evidence to a plain verdict."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._evidence import Evidence

# With millions of rows any I is significant, so it has to be large enough to matter as well.
_NEGLIGIBLE = 0.03
_STANDARD_ERRORS = 3.0
UNEVEN = 1.5  # the factor by which a group's variance must be off to count as uneven
_BIASED = 1.25  # the factor by which a bin's outcomes must be off to count as miscalibrated
_LEAST_MISS = 0.1  # and by how much: in probability, or as a share of the mean outcome
_FEWEST_CASES = 20  # of a class, observed or predicted, for a bin to be judged


class Verdict(NamedTuple):
    passed: bool
    headline: str
    detail: str


def margins(evidence: Evidence) -> pd.Series:
    """Return the largest Moran's I that counts as none, for each k.

    It allows for chance, and for the trend: each fitted term can shift I by 1 / n.
    """
    chance = _STANDARD_ERRORS * evidence.moran["standard_error"]
    return (chance + evidence.n_terms / evidence.n_rows).clip(lower=_NEGLIGIBLE)


def judge(evidence: Evidence) -> Verdict:
    """Decide whether the whitening worked, and say what to try if it did not."""
    moran = evidence.moran
    margin = margins(evidence)
    excess = moran["after"].abs() / margin
    k = excess.idxmax() if excess.max() > 1 else moran.index[0]
    before, after = moran.loc[k, ["before", "after"]]
    facts = (
        f"Moran's I over {k} neighbours went from {before:z.3f} to {after:z.3f}; "
        f"within ±{margin[k]:.3f} counts as none."
    )
    if excess.max() > 1 and after > 0:
        headline = (
            "Some spatial correlation remains."
            if after < before / 2
            else "Spatial correlation remains."
        )
        advice = _advice(evidence, "a longer range, a smaller nugget or a smoother Matern kernel")
        return Verdict(False, headline, f"{facts} {advice}")
    if excess.max() > 1:
        advice = "Neighbours differ more than chance would have it. "
        advice += _advice(evidence, "a larger nugget, a shorter range or a rougher kernel")
        if evidence.schema.features:
            advice += " A non-linear effect of the features counts as noise here."
        overdone = before >= -margin[k] or after < before - margin[k]
        headline = "Negative spatial correlation remains."
        if overdone and evidence.outcomes is None:
            headline = "The whitening went too far."
        return Verdict(False, headline, f"{facts} {advice}")
    if uneven := _unevenness(evidence):
        advice = f"But {uneven}, so intervals will be off. {_advice(evidence, 'a Matern kernel')}"
        headline = "Neighbours are uncorrelated, but the kernel does not fit."
        return Verdict(False, headline, f"{facts} {advice}")
    if misfit := _misfit(evidence):
        advice = f"But {misfit}. Look for a missing feature, or try a learner or another family."
        headline = "Neighbours are uncorrelated, but the predictions are not calibrated."
        return Verdict(False, headline, f"{facts} {advice}")
    if (moran["before"].abs() <= margin).all():
        return Verdict(True, "No spatial correlation was found, before or after.", facts)
    return Verdict(True, "The spatial correlation is gone.", facts)


def _advice(evidence: Evidence, other_kernel: str) -> str:
    """Suggest a remedy that suits the way in which the kernel was chosen."""
    if evidence.outcomes is not None:
        if evidence.adaptive is not None:
            return "Try more neighbours, more features or another family."
        return f"Try kernel=Adaptive() (--kernel adaptive), or {other_kernel}."
    if evidence.adaptive is not None:
        return "Try more neighbours, or a transformed target such as its logarithm."
    # Estimation always sets the variance, so a kernel that has none was given.
    if evidence.covariance.variance is None:
        return f"Leave the kernel's parameters to be estimated, or try {other_kernel}."
    return f"Try kernel=Adaptive() (--kernel adaptive), or {other_kernel}."


def _unevenness(evidence: Evidence) -> str | None:
    """Describe how the variance of the whitened residuals is uneven, or return None.

    Under the right kernel, they have the same variance in any group of rows.
    """
    place = evidence.evenness["place"]
    if place.typical_factor > UNEVEN and abs(place.z_scores).max() > _STANDARD_ERRORS + 1:
        return (
            f"the variance of the {evidence.residuals} changes with place, from "
            f"{place.ratio.min():.2g} to {place.ratio.max():.2g} times its mean"
        )
    for name, size in (("gap", "gaps around them"), ("v", "conditional variance")):
        if (groups := evidence.evenness.get(name)) is None:
            continue
        is_significant = abs(groups.z_scores) > _STANDARD_ERRORS
        off = np.where(is_significant, abs(np.log(groups.ratio)), 0.0)
        if off.max() > np.log(UNEVEN):
            return (
                f"the variance of the {evidence.residuals} changes with the rows' {size}, to "
                f"{groups.ratio[off.argmax()]:.2g} times its mean"
            )
    return None


def _misfit(evidence: Evidence) -> str | None:
    """Describe how classes, counts or amounts differ from their predictions, or return None.

    Quantile residuals have the variance 1, and each bin's outcomes have their predicted mean.
    """
    if evidence.outcomes is None:
        return None
    variance = evidence.deviation[1] ** 2
    chance = _STANDARD_ERRORS * np.sqrt(2 / evidence.n_rows)
    if abs(np.log(variance)) > max(np.log(UNEVEN), chance):
        return f"the quantile residuals have the variance {variance:.2g}, and not 1"
    table = evidence.outcomes.calibration
    predicted, observed = table["predicted"], table["observed"]
    miss = (observed - predicted).abs()
    is_off = miss > (_STANDARD_ERRORS + 1) * table["standard_error"]
    if has_classes := "class" in table.index.names:
        is_off &= miss > _LEAST_MISS
        is_off &= table["n_rows"] * np.maximum(predicted, observed) >= _FEWEST_CASES
    else:
        is_off &= np.maximum(predicted, observed) > _BIASED * np.minimum(predicted, observed)
        is_off &= miss > _LEAST_MISS * observed.mean()
    if not is_off.any():
        return None
    worst = miss.where(is_off).idxmax()
    what = f"probability of the class '{worst[0]}'" if has_classes else "mean"
    return (
        f"where the predicted {what} is {predicted[worst]:.2g}, {observed[worst]:.2g} is observed"
    )
