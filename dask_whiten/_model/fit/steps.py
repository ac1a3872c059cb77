"""The steps of a fit: the kernel, then the trend, then block cross-validation."""

import math
from typing import NamedTuple

from ..._base.checks import check_predict_neighbors
from ..._learners.abilities import splits_on_columns
from ..._learners.constraints import is_constrained
from ...kernels import Kernel, local_of
from ..kernel.covariance import is_estimated
from ..kernel.estimation import estimate_kernel
from ..kernel.sampling import Linked
from ..kernel.search import Search
from ..predict.model import Model
from ..predict.training_set import TrainingSet
from ..response.base import Normal, Response
from .families import Family
from .held_out import cross_validate
from .in_context import Teaching, fit_in_context
from .latent import check_exposure, fit_latent, fit_sites
from .learners import BACKFITTING_PASSES, fit_backfitted, fit_whitened
from .linear import linear_model
from .method import Method
from .shared_work import Work
from .tuning import needs_exact_place, tuned, validated
from .untuned import Untuned


class Field(NamedTuple):
    """Hold the rows under their kernel, before any trend is fitted."""

    rows: Linked  # as they were read
    training: TrainingSet  # under a latent response, its tiles hold sites
    response: Response


def fit_field(
    search: Search, given: Kernel | None, family: Family | None, method: Method
) -> Field | None:
    """Fit what no learner changes. None if the fields are latent, and depend on their trend."""
    if family is None:
        training = fit_kernel(search, given)
        return Field(search.rows._replace(job=search.job), training, Normal())
    if not method.has_context:
        return None
    swept = fit_sites(search, given, family, None, method)
    return Field(search.rows._replace(job=search.job), swept.training, swept.response)


def fit_model(
    search: Search,
    given: Kernel | None,
    family: Family | None,
    method: Method,
    field: Field | None,
    work: Work,
) -> Model:
    """Fit the trend and the tuning. ``family`` is None for the normal response."""
    job = search.job
    m = check_predict_neighbors(method.n_predict_neighbors, search.settings.n_neighbors)
    if field is None:
        assert family is not None
        untuned = fit_latent(search, given, family, method)
        if method.estimator is not None:
            untuned = untuned._replace(is_constrained=is_constrained(method.estimator))
    elif method.estimator is None:
        fit = field.training.least_squares(job, field.rows.links)
        return linear_model(field.training, fit, m, job.progress)
    elif method.has_context:
        return _fit_with_context(field, family, method, m, work)
    else:
        untuned = _fit_to_residuals(field, given, method)
    model = validated(job, untuned, m)
    job.release("plain")  # the baseline's rows
    return model


def _fit_with_context(
    field: Field, family: Family | None, method: Method, m: int, work: Work
) -> Model:
    """Fit trees to blurred coordinates, and fit them again if they turn out to need exact ones."""
    estimator = method.estimator
    assert estimator is not None
    check_exposure(estimator, family)
    rows, training, response = field
    loss, quota = method.loss(family), method.quota(training.n_rows)
    teaching = Teaching(estimator, loss, quota, m, method.evaluation, splits_on_columns(estimator))
    untuned = fit_in_context(rows, training, response, teaching, work)
    hidden = cross_validate(rows.job, untuned, m)
    if needs_exact_place(untuned, hidden):
        rows.job.release("plain")
        rows = rows._replace(job=rows.job.scope("exact"))
        teaching = teaching._replace(is_blurred=False)
        untuned = fit_in_context(rows, training, response, teaching, work)
        hidden = cross_validate(rows.job, untuned, m)
    untuned = untuned._replace(is_constrained=is_constrained(estimator))
    model = tuned(untuned, untuned.tried, hidden)
    rows.job.release("plain")  # the baseline's rows
    return model


def _fit_to_residuals(field: Field, given: Kernel | None, method: Method) -> Untuned:
    """Fit the learner of a normal response by "backfit" or "whiten"."""
    assert method.estimator is not None
    rows, training, _ = field
    quota = method.quota(training.n_rows)
    if method.backfits:
        with rows.job.as_one("Backfit", BACKFITTING_PASSES):
            untuned = fit_backfitted(rows, training, method.estimator, quota, given)
    else:
        untuned = fit_whitened(rows, training, method.estimator, quota)
    return untuned._replace(scale=training.given_variance or math.nan)


def fit_kernel(search: Search, given: Kernel | None) -> TrainingSet:
    """Return the rows under their complete kernel, which is all that the transform needs."""
    kernel = estimate_kernel(search, given)
    search.release_scan()
    holds_variance = given is not None and given.variance is not None and not local_of(given)
    schema = search.scanned.schema
    return TrainingSet(
        schema,
        search.settings,
        search.layout,
        kernel,
        holds_variance,
        is_estimated=is_estimated(given, schema),
    )
