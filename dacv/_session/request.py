"""What a call asks for, once its arguments have been checked."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from dacv._data.formulas.formula import Formula
from dacv._errors import InputError
from dacv._math.families import Family
from dacv._math.hashing import checksum
from dacv._math.types import Array
from dacv._session.durations import Gap

#: One penalty; or one for each of the terms' by its name; or None for a model that has none.
Lam = float | dict[str, float] | None


@dataclass(frozen=True)
class Model:
    """What is fitted, apart from the penalty."""

    family: Family
    fit_intercept: bool
    standardize: bool | str
    positive: Any
    #: As they were given. They are checked once the columns are known.
    penalty_factor: Any = None
    blocks: Any = None
    formula: Formula | None = None
    l1_ratio: float = 0.0
    #: Whether the negative binomial's size is found from the data.
    estimates_size: bool = False

    @property
    def has_terms(self) -> bool:
        return self.blocks is not None or self.formula is not None

    def settings(self) -> dict[str, Any]:
        shapes = {name: value for name, value in asdict(self.family).items() if name != "count"}
        flags = {"fit_intercept": self.fit_intercept, "standardize": self.standardize}
        later = {"formula": self.formula and self.formula.text, "l1_ratio": self.l1_ratio}
        later["size_estimated"] = self.estimates_size
        return {"family": self.family.name, **shapes, **flags} | {
            k: v for k, v in later.items() if v
        }


@dataclass(frozen=True)
class Method:
    """How it is cross-validated."""

    approx: str
    hessian: str
    rank: int | None
    refit: int | str
    audit: int | str
    seed: int
    max_iter: int


@dataclass(frozen=True)
class Folding:
    """What is left out, beside the `groups` and `time` that the data holds."""

    folds: int | None
    gap: Gap
    gap_as_given: float | str | None


@dataclass(frozen=True)
class GivenFit:
    """Coefficients that were fitted elsewhere."""

    coef: Array
    #: A float, or one for each output.
    intercept: Any

    def check_shape(self, outputs: tuple[int, ...], n_columns: int) -> None:
        """Neither the classes nor the indicators of missing values are known until X is read."""
        if not outputs and len(self.coef) != n_columns:
            raise wrong_shape(self.coef, n_columns)
        if (self.coef.shape, np.shape(self.intercept)) != ((*outputs, n_columns), outputs):
            raise InputError(
                f"coef has shape {self.coef.shape} and intercept {np.shape(self.intercept)}, but "
                f"they must be {(*outputs, n_columns)} and {outputs}: "
                "a row for each class or response."
            )


def wrong_shape(coef: Array, n_columns: int) -> InputError:
    return InputError(
        f"coef has shape {coef.shape}, but X has {n_columns:,} columns. "
        "Pass one value for each column, and the intercept on its own."
    )


@dataclass(frozen=True)
class Request:
    """All that a call asks for, apart from its data and its output."""

    model: Model
    method: Method
    folding: Folding
    #: `lam` and a checksum of any given `coef`; or `lams`, which is None for a search.
    penalties: dict[str, Any]
    #: True, False or a list of columns; or None for the default. No fit depends on it.
    standard_errors: bool | list[Any] | None = False

    @classmethod
    def at(
        cls,
        model: Model,
        method: Method,
        folding: Folding,
        lam: Lam,
        given: GivenFit | None,
        standard_errors: bool | list[Any] | None = False,
    ) -> Self:
        coef = checksum(np.append(given.coef, given.intercept), 0) if given else None
        return cls(model, method, folding, {"lam": lam, "coef": coef}, standard_errors)

    @property
    def is_path(self) -> bool:
        return "lams" in self.penalties

    @property
    def least_lam(self) -> float | None:
        """None where it is not known beforehand."""
        if self.model.has_terms:
            return None
        lams = self.penalties["lams"] if self.is_path else [self.penalties["lam"]]
        return min(lams) if lams else None
