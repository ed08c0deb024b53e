"""All that a study may ask of a model, whose own members are private as its class is public."""

from collections.abc import Callable
from typing import cast

import jax

from jgmm.fitting.posed import Call, Posed
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.space import ParameterSpace
from jgmm.models.matching.smm import SMM
from jgmm.models.model import Model


class StudiedModel:
    """A copy of a model that traces its functions once, and that later edits cannot reach."""

    def __init__(self, model: Model) -> None:
        self._model, self.jit, self.simulates = model, model._jit, isinstance(model, SMM)
        self.has_fixed_names = model._has_fixed_names  # or the data's values can add a parameter
        self.assumed = model._assumed  # what it took from one data set, as a dropped column
        self.groupings = model._groupings  # the cluster columns or labels of each covariance
        self.label_columns = model._label_columns  # the columns that hold groups' labels

    @classmethod
    def of(cls, model: Model, keeps_old_steps: bool) -> "StudiedModel":
        return cls((model._with_old_steps() if keeps_old_steps else model)._frozen())

    @property
    def space(self) -> ParameterSpace:
        return self._model._space

    def pose(self, data: object, call: Call, key: jax.Array | None = None) -> Posed:
        """Pose the problem for one data set. A model that simulates draws its shocks from `key`."""
        model = self._model if key is None else cast(SMM, self._model)._with_key(key)
        return model._receive(data, call)

    def simulator(self) -> tuple[Callable[..., object], list[str]]:
        """Return the function that simulates a data set, and the warnings on such data."""
        return cast(SMM, self._model)._as_source()

    def reads_labels(self, data: object, table: DataTable) -> bool:
        """Say whether the fit depends on more of these data than their bare arrays."""
        return self._model._reads_labels(data, table)

    def for_data_like(self, example: Callable[[], object]) -> "StudiedModel":
        """Settle what depends on the data's values, such as which columns to drop."""
        return StudiedModel(self._model._for_data_like(example))

    def without_derivatives(self) -> "StudiedModel":
        settings = self._model._settings.without_derivatives()
        return StudiedModel(self._model._changed(settings=settings))
