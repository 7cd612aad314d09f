"""Arguments, checked at the door and frozen."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.formulas.parsing import parse_formula
from dacv._errors import InputError
from dacv._math.families import FAMILIES
from dacv._session.durations import check_gap
from dacv._session.request import Folding, GivenFit, Lam, Method, Model, wrong_shape
from dacv._session.routes import ROUTES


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


def check_lam(lam: Any, name: str = "lam") -> float:
    value = _real(lam)
    if not 0 <= value < math.inf:
        raise InputError(
            f"{name} must be one finite number, zero or positive, not {lam!r}. "
            "To choose it from the data, use dacv.tune."
        )
    if value and not 1e-100 <= value <= 1e100:
        raise InputError(
            f"{name} must be 0, or between 1e-100 and 1e100, not {value:g}. Rescale X."
        )
    return value


def _check_standardize(value: Any) -> bool | str:
    if isinstance(value, str) and value != "numeric":
        raise InputError(f'standardize must be True, False or "numeric", not {value!r}.')
    return value if isinstance(value, str) else flag("standardize", value)


def check_model(
    family: Any, power: Any, size: Any, fit_intercept: Any, standardize: Any, positive: Any
) -> Model:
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
    if estimates_size := isinstance(size, str) and size == "auto":
        shapes["size"] = 1.0  # until the first fit
    if "size" in needed and not 0 < _real(shapes["size"]) < math.inf:
        raise InputError(
            f"The negative_binomial family needs a positive size= (--size), not {size!r}. "
            'The variance is mean + mean**2 / size. To estimate it, pass size="auto".'
        )
    if positive is not None and name != "logistic":
        raise InputError("positive names a class, so it needs the logistic family.")
    return Model(
        kind(**{shape: _real(shapes[shape]) for shape in needed}),
        flag("fit_intercept", fit_intercept),
        _check_standardize(standardize),
        positive,
        estimates_size=estimates_size,
    )


def with_terms(model: Model, penalty_factor: Any, blocks: Any, data: Dataset) -> Model:
    """Any formula is the data's, whether it came with this call or with an earlier one."""
    model = replace(model, penalty_factor=penalty_factor, blocks=blocks)
    if data.formula is None:
        return model
    for name in ("penalty_factor", "blocks"):
        if getattr(model, name) is not None:
            raise InputError(
                f"{name} cannot go with a formula, whose terms say what is penalised. Write a "
                "column as x for no penalty, and a block as ridge(a, b)."
            )
    formula = parse_formula(data.formula)
    has_intercept = model.fit_intercept and formula.has_intercept
    return replace(model, formula=formula, fit_intercept=has_intercept)


def with_l1(model: Model, l1_ratio: Any, method: Method, data: Dataset) -> Model:
    """Refuses what an L1 part cannot go with."""
    if not 0 <= (ratio := _real(l1_ratio)) <= 1:
        raise InputError(
            f"l1_ratio must be from 0, for ridge, to 1, for the lasso, and not {l1_ratio!r}."
        )
    if not ratio:
        return model
    obstacles = {
        "the multinomial family. Fit one class against the rest": model.family.has_classes,
        "several responses. Fit one at a time": data.n_targets,
        "blocks. Weigh the columns with penalty_factor": model.blocks is not None,
        "a formula. Pass the columns, with one_hot and penalty_factor": model.formula,
        'the jackknife, which misses columns that enter or leave. Use approx="ns"': (
            method.approx != "ns"
        ),
        f'hessian="{method.hessian}": it has a route of its own. Leave hessian out': (
            method.hessian != "auto"
        ),
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise InputError(f"l1_ratio cannot go with {obstacle}, or leave l1_ratio at 0.")
    return replace(model, l1_ratio=ratio)


def check_standard_errors(asked: Any, model: Model) -> bool | list[Any] | None:
    if asked is None:
        return None
    if isinstance(asked, bool | np.bool_):
        asked = bool(asked)
    elif isinstance(asked, Mapping) or not np.iterable(asked):
        raise InputError(
            f"standard_errors must be True, False or a list of columns, and not {asked!r}."
        )
    else:
        asked = ([asked] if isinstance(asked, str) else list(asked)) or False
    if asked and model.l1_ratio:
        raise InputError(
            "There are no standard errors after the lasso or the elastic net. The same rows chose "
            "the columns, so errors that take that choice as given would be far too small. Use "
            "ridge, or fit the chosen columns to other rows."
        )
    checked: bool | list[Any] = asked
    return checked


def check_l1_penalties(lams: Collection[Any], model: Model) -> None:
    if model.l1_ratio and not all(lams):
        raise InputError("With l1_ratio, lam must be above 0. For no penalty, leave l1_ratio at 0.")


def check_penalties(lam: Any, model: Model) -> Lam:
    if model.has_terms and (lam is None or isinstance(lam, Mapping)):
        return (
            None if lam is None else {str(k): check_lam(v, f"lam[{k!r}]") for k, v in lam.items()}
        )
    if isinstance(lam, Mapping):
        raise InputError(
            "lam is a dict of penalties, which needs the blocks= or formula= that it names."
        )
    check_l1_penalties([value := check_lam(lam)], model)
    return value


def check_method(
    approx: Any, hessian: Any, rank: Any, refit: Any, audit: Any, seed: Any, max_iter: Any
) -> Method:
    _choice("approx", approx, ("ns", "ij"))
    _choice("hessian", hessian, ("auto", *ROUTES))
    return Method(
        approx,
        hessian,
        None if rank is None else whole_number("rank", rank, 1),
        _count_or_auto("refit", refit),
        _count_or_auto("audit", audit),
        whole_number("seed", seed, 0),
        whole_number("max_iter", max_iter, 1),
    )


def check_folding(folds: Any, gap: Any, model: Model, method: Method, data: Dataset) -> Folding:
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
            'The jackknife is for single rows, and not for groups or many classes. Use approx="ns".'
        )
    given = str(gap) if isinstance(length, np.timedelta64) else length
    return Folding(folds, length, given if length else None)


def check_given_fit(coef: Any, intercept: Any, model: Model, data: Dataset) -> GivenFit | None:
    if coef is None:
        if intercept is not None:
            raise InputError("intercept was given without coef. Pass both, or neither.")
        return None
    if model.estimates_size:
        raise InputError('size="auto" refits the model. With coef, give the size that it had.')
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
        return GivenFit(coef, np.zeros(len(coef)) if is_unset else constants)
    if constants.size != 1:
        raise InputError("coef must be an array of numbers, and intercept one number.")
    has_more_columns = data.missing == "indicator" or data.formula
    if coef.squeeze().ndim > 1 or (coef.size != data.X.shape[1] and not has_more_columns):
        raise wrong_shape(coef, data.X.shape[1])
    return GivenFit(coef.ravel(), constants.item())
