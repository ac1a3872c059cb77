"""Which learner fits the trend, and by which method."""

from typing import NamedTuple, Self

from ..._base.checks import check_choice, check_count, check_regressor
from ..._engine.sampling import Quota
from ..._io.roles.schema import Schema
from ..._learners.abilities import (
    Loss,
    UserEstimator,
    check_can_train,
    loss_of,
    takes_evaluation,
    weight_option,
)
from ..._learners.constraints import beyond_context
from ..constants import FEWEST_LEARNER_ROWS
from .families import Family
from .in_context import Evaluation

_ALL_ROWS = 10**15


class Method(NamedTuple):
    """Say how the trend is fitted. With no ``estimator`` it is linear, whatever ``name`` says."""

    estimator: UserEstimator | None = None
    name: str = "context"
    n_predict_neighbors: int | str | None = None  # for which the intervals are calibrated
    max_learner_rows: int | None = None
    evaluation: Evaluation | None = None

    @classmethod
    def of(
        cls,
        estimator: UserEstimator | None,
        name: str | None,
        n_predict_neighbors: int | str | None,
        max_learner_rows: int | None,
    ) -> Self:
        """Check the estimator. With no method named, choose the best that suits it."""
        check_regressor(estimator)
        if name is None:
            name = "backfit" if estimator is not None and beyond_context(estimator) else "context"
        return cls(estimator, name, n_predict_neighbors, max_learner_rows)

    def check(self, has_weights: bool = False) -> None:
        check_choice("method", self.name, ("whiten", "backfit", "context"))
        estimator = self.estimator
        if estimator is not None and self.has_context and (broken := beyond_context(estimator)):
            raise ValueError(
                f"Under method='context', a feature also acts through the trend and the context "
                f"columns, so {broken} would not hold for the predictions. Use method='backfit'."
            )
        if self.max_learner_rows is not None:
            check_count("max_learner_rows", self.max_learner_rows, _ALL_ROWS, FEWEST_LEARNER_ROWS)
        if estimator is not None:
            check_can_train(estimator, self.evaluation is not None)
        if has_weights and estimator is not None and weight_option(estimator) is None:
            raise ValueError(
                f"{type(estimator).__name__} takes no sample_weight. Choose a learner that does "
                "or, to say that some measurements are imprecise, give their variances as noise=."
            )
        if self.evaluation and not (
            estimator is not None and self.has_context and takes_evaluation(estimator)
        ):
            raise ValueError(
                "eval_set needs method='context', and an estimator whose fit takes eval_set or "
                "X_val. Without it, a learner that is set to stop early gets held-out places."
            )

    @property
    def has_context(self) -> bool:
        return self.estimator is not None and self.name == "context"

    @property
    def backfits(self) -> bool:
        return self.estimator is not None and self.name == "backfit"

    @property
    def row_order(self) -> str:
        """Return the cheapest order. Only a learner of whitened rows needs that of the input."""
        return "input" if self.estimator is not None and self.name == "whiten" else "tile"

    def loss(self, family: Family | None) -> Loss:
        """Return the learner's loss as this fit honours it, or refuse one that it cannot."""
        name = "normal" if family is None else family.name
        if self.estimator is None or name == "class":
            return Loss()
        loss, learner = loss_of(self.estimator), type(self.estimator).__name__
        if self.has_context and name == "normal":
            return loss
        # The absolute error, like a function of the user's, is often chosen only to be robust.
        if not loss.is_mean and loss.quantile in (None, 0.5):
            return Loss()
        if loss.quantile is not None and name != "normal":
            raise ValueError(
                f"{learner} has {loss.name}, and family={name!r} predicts means. Leave out the "
                "family, or fit a mean and take its quantiles from predict_interval."
            )
        if loss.is_own and not self.has_context and name in ("normal", "positive"):
            constraint = beyond_context(self.estimator)
            remedy = "Leave out method=, which then is 'context'."
            if constraint:
                remedy = f"Only that method keeps {constraint}, so leave out one of the two."
            raise ValueError(
                f"{learner} has {loss.name}, which needs the target as it is, but "
                f"method={self.name!r} fits it to residuals of kriging. {remedy}"
            )
        return loss

    def quota(self, n_rows: int) -> Quota:
        return Quota(int(self.max_learner_rows or _ALL_ROWS), n_rows)

    def check_features(self, schema: Schema) -> None:
        if self.backfits and not schema.features:
            raise ValueError(
                "method='backfit' fits the estimator to the features, and X has none besides its "
                f"coordinates (n_features={len(schema.coords)}). Add some, or leave out the "
                "estimator for ordinary kriging."
            )
