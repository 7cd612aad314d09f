"""What may be asked of a model for each new row, given that row's linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.missing import lacks_value
from dacv._data.responses import read_offsets, read_responses, read_weights
from dacv._data.sources import Source, exact_array
from dacv._errors import DacvWarning, InputError
from dacv._math.families import Family
from dacv._math.outputs import over_outputs, per_row
from dacv._math.quantiles import Quantiles
from dacv._math.types import Array, Block, Columns
from dacv._model.new_rows import OFFSETS, absence, doubts_about
from dacv._model.parameters import Parameters
from dacv._model.predictor import Predictor

#: The code of the class of a row that is dropped for a missing value.
NO_CLASS = -1


@dataclass(frozen=True)
class Answer(ABC):
    """One or more values for each row. The predictor of a dropped row is NaN."""

    family: Family

    @abstractmethod
    def __call__(self, z: Array, weight: Array | float) -> Array:
        """`z` has the offset in it."""

    @property
    def typical_weight(self) -> float | None:
        """Of the fitted rows, if the answer depends on a row's weight."""
        return None

    @property
    def needs_weights(self) -> bool:
        return self.typical_weight is not None

    def doubts(self) -> Iterable[DacvWarning]:
        return ()

    def sample(self) -> Array:
        """One row, which shows the shape and the type. It raises if the answer cannot be given."""
        return self(np.zeros((1, *self.family.outputs)), 1.0)


@dataclass(frozen=True)
class Prediction(Answer):
    """The mean, or the linear predictor itself."""

    is_linear: bool = False

    def __call__(self, z: Array, weight: Array | float) -> Array:
        return z if self.is_linear else self.family.mean(z)


class Likeliest(Answer):
    """The code of the likeliest class."""

    @classmethod
    def of(cls, model: Parameters) -> Self:
        if not model.has_labels:
            fitted = "proportions" if model.family.name == "logistic" else "numbers"
            raise InputError(
                f"predict_label is for a model of classes, and this {model.family.name} model was "
                f"fitted to {fitted}. Use predict."
            )
        return cls(model.family)

    def __call__(self, z: Array, weight: Array | float) -> Array:
        codes = z > 0 if z.ndim == 1 else z.argmax(axis=1)
        return np.where(np.isnan(over_outputs(z)), NO_CLASS, codes)


def labelled(codes: Array, labels: list[Any]) -> Array:
    """The labels keep their types, and a row without a class has None."""
    if len(set(map(type, labels))) > 1 or (codes == NO_CLASS).any():
        return np.asarray(np.array([*labels, None], object)[codes])
    return np.asarray(exact_array(labels)[codes])


@dataclass(frozen=True)
class _FromQuantiles(Answer):
    quantiles: Quantiles
    confidence_level: float

    def __call__(self, z: Array, weight: Array | float) -> Array:
        is_dropped = np.isnan(over_outputs(z))
        if not is_dropped.any():
            return self._of_complete(z, weight)
        kept = self._of_complete(np.where(np.isnan(z), 0.0, z), weight)
        kept[is_dropped] = False if kept.dtype == bool else np.nan
        return kept

    @abstractmethod
    def _of_complete(self, z: Array, weight: Array | float) -> Array: ...

    def doubts(self) -> Iterable[DacvWarning]:
        return self.quantiles.doubts(self.confidence_level)


class Interval(_FromQuantiles):
    """The two ends of a range for the response."""

    @property
    def typical_weight(self) -> float | None:
        return self.quantiles.typical_weight

    def _of_complete(self, z: Array, weight: Array | float) -> Array:
        return self.quantiles.interval(self.family, z, weight, self.confidence_level)


class Members(_FromQuantiles):
    """Whether each class is in a set that should hold the true one."""

    def _of_complete(self, z: Array, weight: Array | float) -> Array:
        return self.quantiles.members(self.family, z, self.confidence_level)


@dataclass(frozen=True)
class Several(Answer):
    """Answers from one pass over the rows, as the fields of a structured array."""

    fields: dict[str, Answer]

    def __call__(self, z: Array, weight: Array | float) -> Array:
        found = {name: answer(z, weight) for name, answer in self.fields.items()}
        rows = np.empty(len(z), [(k, v.dtype, v.shape[1:]) for k, v in found.items()])
        for name, values in found.items():
            rows[name] = values
        return rows

    @property
    def typical_weight(self) -> float | None:
        return next(filter(None, (answer.typical_weight for answer in self.fields.values())), None)

    def doubts(self) -> Iterable[DacvWarning]:
        return (doubt for answer in self.fields.values() for doubt in answer.doubts())


def doubts_of(model: Parameters, data: Dataset, answer: Answer) -> Iterator[DacvWarning]:
    yield from doubts_about(model, data)
    if answer.needs_weights and "sample_weight" not in data.per_row:
        lack, typical = absence(model, "sample_weight"), answer.typical_weight
        yield DacvWarning(f"{lack} The median weight of the fitted rows was {typical:.3g}.")
    yield from answer.doubts()


def inputs_for(answer: Answer, data: Dataset) -> dict[str, Source]:
    """The per-row inputs that the answer depends on."""
    roles = (*OFFSETS, "sample_weight") if answer.needs_weights else OFFSETS
    return {role: source for role, source in data.per_row.items() if role in roles}


@dataclass(frozen=True, eq=False)
class Answering:
    """Gives the answer for a run of rows, in this process or on a worker."""

    predictor: Predictor
    answer: Answer
    #: Of the inputs that it is called with.
    roles: tuple[str, ...]

    @np.errstate(all="ignore")
    def __call__(self, part: Iterable[Block], span: tuple[int, int], *inputs: Source) -> Array:
        z = self.predictor.without_offset(part, span[0], span[1] - span[0])
        if not inputs:
            return self.answer(z, 1.0)
        offset, weight = self._inputs(read_responses(self.roles, span, *inputs))
        z += per_row(offset, z)
        return self.answer(z, weight)

    def _inputs(self, raw: Columns) -> tuple[Array, Array]:
        if not self.predictor.drops_rows:
            return read_offsets(raw), read_weights(raw)
        kept = ~np.any(list(map(lacks_value, raw.values())), axis=0)
        offset, weight = np.full(len(kept), np.nan), np.ones(len(kept))
        if kept.any():
            raw = {name: values[kept] for name, values in raw.items()}
            offset[kept], weight[kept] = read_offsets(raw), read_weights(raw)
        return offset, weight
