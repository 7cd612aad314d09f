"""New rows for a model whose columns a pipeline or glum made, and which may still be raw."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from dacv._data.dataset import Dataset
from dacv._data.names import listed
from dacv._data.options import ModelColumns, ReadOptions
from dacv._errors import DacvWarning, InputError

#: Gives the model's columns and per-row inputs from raw rows, and None for any other rows.
Preparer = Callable[[Any, ReadOptions], tuple[Any, ReadOptions] | None]
Opener = Callable[[Any, ReadOptions], Dataset]
PIPELINE, GLUM = "pipeline", "glum"
#: What raw rows have that would pass for the model's own: names, number of columns, or y.
NAMES, WIDTH, RESPONSE = "names", "width", "response"
_PREPARED = "is_prepared"


@dataclass(frozen=True)
class Preparation:
    """What another library did to the raw rows before the model saw them."""

    by: str
    mistakable: tuple[str, ...]
    #: That library's objects are never stored, so only the result that was returned has this.
    preparer: Preparer | None = None

    @classmethod
    def from_json(cls, stored: Any, preparer: Preparer | None = None) -> Self | None:
        return cls(stored["by"], tuple(stored["mistakable"]), preparer) if stored else None

    def to_json(self) -> dict[str, Any]:
        return {"by": self.by, "mistakable": list(self.mistakable)}

    def open(self, opener: Opener, X: Any, options: ReadOptions) -> Dataset:
        if self.preparer and (prepared := self.preparer(X, options)):
            return replace(opener(*prepared), prior_use={_PREPARED: True})
        try:
            return opener(X, options)
        except InputError as error:
            raise self.refusal(str(error)) from None

    def may_be_raw(
        self, data: Dataset, columns: ModelColumns | None, width: int, is_scored: bool
    ) -> bool:
        """Of rows that were not prepared here. Raises if they cannot be the model's columns."""
        if is_scored and RESPONSE in self.mistakable:
            raise self.refusal("The formula transforms the response, and y may still be raw.")
        if columns and data.feature_names:
            present = set(data.feature_names)
            if lacking := [n for n, own in columns.by_column.items() if not present >= set(own)]:
                raise self.refusal(f"The model needs columns that X lacks: {listed(lacking, 5)}.")
            return NAMES in self.mistakable
        if data.first_index is not None:  # a libsvm file fits any width
            return WIDTH in self.mistakable or data.X.shape[1] != width
        if data.X.shape[1] != width:
            raise self.refusal(f"X has {data.X.shape[1]:,} columns, and the model has {width:,}.")
        # Steps that gave no names gave no table with any.
        return WIDTH in self.mistakable or bool(data.feature_names)

    def doubt(self) -> DacvWarning:
        """Programs pass transformed rows, so these cannot be refused."""
        problem = (
            "dacv cannot tell whether these rows are raw or transformed, and takes them as "
            "transformed. If they are raw, the answers are wrong."
        )
        return DacvWarning(str(self.refusal(problem)))

    def refusal(self, problem: str) -> InputError:
        maker = "glum" if self.by == GLUM else "the earlier steps of a pipeline"
        limit = "only in a result that has not been saved or pickled"
        if self.preparer:
            limit = "only if they are in memory, and differ in their columns from transformed ones"
        remedy = "Use the glum model's own predict."
        if self.by == PIPELINE:
            remedy = (
                "Use the pipeline's own predict. Or validate its last step alone, with "
                "dacv.sklearn.loo(pipeline[-1], pipeline[:-1].transform(X), y), for a result that "
                "takes transformed rows."
            )
        return InputError(
            f"{problem} This model's columns were made by {maker}, which dacv applies to raw rows "
            f"{limit}. {remedy}"
        )


def is_prepared(data: Dataset) -> bool:
    return _PREPARED in data.prior_use
