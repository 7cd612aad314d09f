"""Arguments, checked at the door and frozen."""

import math
import numbers
from collections.abc import Collection
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np

from dacv._algorithm.hessians.routes import ROUTES
from dacv._session.durations import Gap, check_gap
from dacv._data.dataset import Dataset
from dacv._errors import InputError
from dacv._math.families import FAMILIES, Family
from dacv._math.hashing import checksum
from dacv._math.types import Array


def _choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def _count_or_auto(name: str, value: Any) -> int | str:
    if not isinstance(value, str):
        return whole_number(name, value, 0)
    if value != "auto":
        raise InputError(f'{name} must be a whole number or "auto", not {value!r}.')
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | int):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _real(value: Any) -> float:
    """The number, or NaN for anything else."""
    value = value[()] if isinstance(value, np.ndarray) else value
    return (
        float(value)
        if isinstance(value, numbers.Real) and not isinstance(value, bool)
        else math.nan
    )


def check_lam(lam: Any) -> float:
    value = _real(lam)
    if not 0 <= value < math.inf:
        raise InputError(
            f"lam must be one finite number, zero or positive, not {lam!r}. "
            "To choose it from the data, use dacv.tune."
        )
    if value and not 1e-100 <= value <= 1e100:
        raise InputError(f"lam must be 0, or between 1e-100 and 1e100, not {value:g}. Rescale X.")
    return value


@dataclass(frozen=True)
class Model:
    """What is fitted, apart from the penalty."""

    family: Family
    fit_intercept: bool
    standardize: bool
    positive: Any

    @classmethod
    def check(
        cls, family: Any, power: Any, size: Any, fit_intercept: Any, standardize: Any, positive: Any
    ) -> Self:
        name = family.replace("-", "_").lower() if isinstance(family, str) else family
        _choice("family", name, FAMILIES)
        kind, shapes = FAMILIES[name], {"power": power, "size": size}
        needed = shapes.keys() & {field.name for field in fields(kind)}
        for shape, value in shapes.items():
            if value is not None and shape not in needed:
                raise InputError(f"{shape} does not apply to the {name} family. Leave it out.")
        if "power" in needed and not 1 < _real(power) < 2:
            raise InputError(
                f"The tweedie family needs power= (--power) strictly between 1 and 2, not "
                f"{power!r}. Powers 0, 1 and 2 are the gaussian, poisson and gamma families."
            )
        if "size" in needed and not 0 < _real(size) < math.inf:
            raise InputError(
                f"The negative_binomial family needs a positive size= (--size), not {size!r}. "
                "The variance is mean + mean**2 / size."
            )
        if positive is not None and name != "logistic":
            raise InputError("positive names a class, so it needs the logistic family.")
        return cls(
            kind(**{shape: _real(shapes[shape]) for shape in needed}),
            flag("fit_intercept", fit_intercept),
            flag("standardize", standardize),
            positive,
        )

    def settings(self) -> dict[str, Any]:
        shapes = {name: value for name, value in asdict(self.family).items() if name != "count"}
        flags = {"fit_intercept": self.fit_intercept, "standardize": self.standardize}
        return {"family": self.family.name, **shapes, **flags}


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

    @classmethod
    def check(
        cls, approx: Any, hessian: Any, rank: Any, refit: Any, audit: Any, seed: Any, max_iter: Any
    ) -> Self:
        _choice("approx", approx, ("ns", "ij"))
        _choice("hessian", hessian, ("auto", *ROUTES))
        return cls(
            approx,
            hessian,
            None if rank is None else whole_number("rank", rank, 1),
            _count_or_auto("refit", refit),
            _count_or_auto("audit", audit),
            whole_number("seed", seed, 0),
            whole_number("max_iter", max_iter, 1),
        )


@dataclass(frozen=True)
class Validation:
    """What is left out, beside the `groups` and `time` that the data holds."""

    folds: int | None
    gap: Gap
    gap_as_given: float | str | None

    @classmethod
    def check(cls, folds: Any, gap: Any, model: Model, method: Method, data: Dataset) -> Self:
        has_groups, has_time = "groups" in data.per_row, "time" in data.per_row
        folds = None if folds is None else whole_number("folds", folds, 2)
        length = check_gap(0 if gap is None else gap)
        ignoring = "Converted data brings its own, which {0}=False (--no-{0}) ignores."
        if has_groups and has_time:
            raise InputError(
                "groups and time ask different questions: how well a new group is predicted, and "
                f"how well the future is. Give one of them. {ignoring.format('groups')}"
            )
        if has_time and not folds:
            raise InputError(
                "time needs folds= (--folds), the number of blocks to predict from their past. "
                + ignoring.format("time")
            )
        if length and not has_time:
            raise InputError("gap is a distance in time, so it needs time= (--time) and folds=.")
        if (has_groups or model.family.has_classes) and not folds and method.approx != "ns":
            raise InputError(
                "The jackknife is for single rows, and not for groups or many classes. "
                'Use approx="ns".'
            )
        given = str(gap) if isinstance(length, np.timedelta64) else length
        return cls(folds, length, given if length else None)


@dataclass(frozen=True)
class GivenFit:
    """Coefficients that were fitted elsewhere."""

    coef: Array
    #: A float, or one for each output.
    intercept: Any

    @classmethod
    def check(cls, coef: Any, intercept: Any, model: Model, data: Dataset) -> Self | None:
        if coef is None:
            if intercept is not None:
                raise InputError("intercept was given without coef. Pass both, or neither.")
            return None
        if intercept is None and model.fit_intercept:
            raise InputError(
                "coef was given without intercept. Pass the fitted intercept, or "
                "fit_intercept=False (--no-fit-intercept) if the model has none."
            )
        try:
            coef = np.array(coef, np.float64)
            constants = np.array(0.0 if intercept is None else intercept, np.float64).ravel()
        except (TypeError, ValueError):
            raise InputError("coef and intercept must be numbers.") from None
        if not (np.isfinite(coef).all() and np.isfinite(constants).all()):
            raise InputError("coef or intercept holds NaN or infinity. Check the fit that made it.")
        if constants.any() and not model.fit_intercept:
            raise InputError("intercept is not zero, but fit_intercept is False. Change either.")
        if data.n_targets or model.family.has_classes:
            is_unset = constants.size == 1 and not model.fit_intercept and coef.ndim == 2
            return cls(coef, np.zeros(len(coef)) if is_unset else constants)
        if constants.size != 1:
            raise InputError("coef must be an array of numbers, and intercept one number.")
        if coef.squeeze().ndim > 1 or (
            coef.size != data.X.shape[1] and data.missing != "indicator"
        ):
            raise _wrong_shape(coef, data.X.shape[1])
        return cls(coef.ravel(), constants.item())

    def check_shape(self, outputs: tuple[int, ...], n_columns: int) -> None:
        """Neither the classes nor the indicators of missing values are known until X is read."""
        if not outputs and len(self.coef) != n_columns:
            raise _wrong_shape(self.coef, n_columns)
        if (self.coef.shape, np.shape(self.intercept)) != ((*outputs, n_columns), outputs):
            raise InputError(
                f"coef has shape {self.coef.shape} and intercept {np.shape(self.intercept)}, but "
                f"they must be {(*outputs, n_columns)} and {outputs}: "
                "a row for each class or response."
            )


def _wrong_shape(coef: Array, n_columns: int) -> InputError:
    return InputError(
        f"coef has shape {coef.shape}, but X has {n_columns:,} columns. "
        "Pass one value for each column, and the intercept on its own."
    )


@dataclass(frozen=True)
class Request:
    """All that a call asks for, apart from its data and its output."""

    model: Model
    method: Method
    validation: Validation
    #: `lam` and a checksum of any given `coef`; or `lams`, which is None for a search.
    penalties: dict[str, Any]

    @classmethod
    def at(
        cls,
        model: Model,
        method: Method,
        validation: Validation,
        lam: float,
        given: GivenFit | None,
    ) -> Self:
        coef = checksum(np.append(given.coef, given.intercept), 0) if given else None
        return cls(model, method, validation, {"lam": lam, "coef": coef})

    @property
    def is_path(self) -> bool:
        return "lams" in self.penalties

    @property
    def least_lam(self) -> float | None:
        lams = self.penalties["lams"] if self.is_path else [self.penalties["lam"]]
        return min(lams) if lams else None
