"""Where a fitted estimator applies: how unlike its training rows some new rows are."""

from typing import Any, Self

from sklearn.utils.validation import check_is_fitted

from ..._base.errors import check_options
from ..._io.roles.describing import DISSIMILARITY
from ..._io.rows.shuffled import refuse_if_shuffled
from ..._model.predict.model import Model
from ..applicability.area import Area, of_table
from .modelled import NEW_OPTIONS, ModelEstimator


class Applicability(ModelEstimator):
    """Add the area of applicability, which is worked out on first use and is never stored."""

    _known_area: Area | None = None

    def dissimilarity(self, X: Any, **options: Any) -> Any:
        """Say how unlike the training rows X is. Above 1 is outside the area of applicability.

        It is the dissimilarity index of Meyer and Pebesma (2021) over the threshold of that area.
        The index is the distance to the nearest training row, in standardised features that are
        weighted by their importance to this model. The threshold is the largest index of a training
        row against the other spatial folds, outliers aside. Beyond 20,000 training rows, a fixed
        sample of about so many stands for them. See docs/maps.md.

        The arguments are those of `SpatialRegressor.predict`. The model needs features.

        Returns
        -------
        array of shape (n,)
            NaN where a prediction would be. It is a lazy Dask array for Dask input and files.
        """
        check_options(options, self.dissimilarity, NEW_OPTIONS)
        check_is_fitted(self)
        area = self._area()
        X, lengths = self._checked(X, options)
        request = self._new_rows(X, options)
        table, schema = request.open(())
        refuse_if_shuffled(table.partitions[0])
        job, arrays = of_table(self._fitted, area, request.place, table, schema)
        return arrays.deliver(job, [DISSIMILARITY], table.in_memory, lengths)[0]

    def _area(self) -> Area:
        if self._known_area is None:
            self._known_area = Area.of(self._fitted)
        return self._known_area

    def _adopt(self, model: Model) -> Self:
        self.__dict__.pop("_known_area", None)
        return super()._adopt(model)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_known_area", None)
        return state
