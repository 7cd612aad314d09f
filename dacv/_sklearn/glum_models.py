"""The objective and the design matrix of a glum model. glum itself is never imported."""

from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data.names import listed
from dacv._errors import InputError
from dacv._math.types import Array
from dacv._sklearn.columns import are_alike, column_names, names_in, values_of
from dacv._sklearn.objective import Objective, cannot, tweedie_family, with_l1

_POWERS = {"NormalDistribution": 0, "PoissonDistribution": 1, "GammaDistribution": 2}
_LINKS = {"IdentityLink": "identity", "LogLink": "log", "LogitLink": "logit"}
_CONSTRAINTS = ("lower_bounds", "upper_bounds", "A_ineq", "monotonic_constraints")
#: tabmat scales no column whose standard deviation is less.
_LEAST_SCALED = 1e-7


def _own_name(value: Any) -> str | None:
    """That of its class, if it is glum's own. A subclass may do anything."""
    kind = type(value)
    return kind.__name__ if kind.__module__.partition(".")[0] == "glum" else None


def is_glum(model: Any) -> bool:
    return _own_name(model) in ("GeneralizedLinearRegressor", "GeneralizedLinearRegressorCV")


def _family(model: Any) -> dict[str, Any]:
    family, link = model.family_instance, model.link_instance
    name, link_name = _own_name(family), _LINKS.get(_own_name(link) or "", type(link).__name__)
    if _own_name(link) == "TweedieLink":
        link_name = {0: "identity", 1: "log"}.get(link.power, link_name)
    if name == "TweedieDistribution" or name in _POWERS:
        power = _POWERS[name] if name in _POWERS else float(family.power)
        return tweedie_family(model, power, link_name)
    if (name, link_name) == ("BinomialDistribution", "logit"):
        return {"family": "logistic"}
    if (name, link_name) == ("NegativeBinomialDistribution", "log"):
        return {"family": "negative_binomial", "size": 1 / float(family.theta)}
    raise cannot(
        model,
        f"it has the family {type(family).__name__} with the link {link_name}. Use the normal, "
        "binomial, Poisson, gamma, Tweedie or negative binomial family, with its default link",
    )


def _is_identity(factors: Any) -> bool:
    return factors is None or isinstance(factors, str)


def _factors(model: Any, name: str) -> Array:
    """P1 or the diagonal of P2, with an entry for each coefficient."""
    if _is_identity(given := getattr(model, name)):
        return np.ones(len(model.coef_))
    given = given if sp.issparse(given) else np.asarray(given, np.float64)
    matrix = sp.csr_array(given if given.ndim == 2 else sp.diags_array(given))
    diagonal: Array = matrix.diagonal()
    if matrix.count_nonzero() > np.count_nonzero(diagonal):
        raise cannot(model, "its P2 is not diagonal. Leave it out, or keep only its diagonal")
    if len(diagonal) == len(model.coef_):
        return diagonal
    # glum gives a categorical column's one entry to all its levels.
    lengths = [len(list(run)) for _, run in groupby(getattr(model, "term_names_", ()))]
    if len(lengths) != len(diagonal):
        raise cannot(
            model, f"its {name} does not match its columns. Give one entry for each coefficient"
        )
    return np.repeat(diagonal, lengths)


def objective_of(model: Any) -> Objective:
    if is_tuned := hasattr(model, "alpha_"):
        alpha, l1_ratio = float(model.alpha_), float(model.l1_ratio_)
    else:  # of a path, `coef_` is the last
        alpha = float(model._alphas[-1] if model.alpha_search else model.alpha or 0.0)
        l1_ratio = float(model.l1_ratio)
    for name in _CONSTRAINTS:
        if getattr(model, name, None) is not None:
            raise cannot(model, f"its coefficients are constrained by {name}. Fit it without")
    keywords = _family(model) | {"standardize": bool(model.scale_predictors)}
    of_l1, of_l2 = (
        alpha * share * _factors(model, name) if alpha * share else np.zeros(1)
        for name, share in (("P1", l1_ratio), ("P2", 1 - l1_ratio))
    )
    strengths = of_l1 + of_l2
    ratio = of_l1.max() / (strengths.max() or 1.0)
    if not np.allclose(of_l1, ratio * strengths, rtol=1e-9, atol=0):
        raise cannot(
            model, "its P1 and P2 weigh the columns differently. Give both the same values"
        )
    keywords = with_l1(keywords, alpha, min(ratio, 1.0))
    if np.ptp(strengths):
        scale = alpha * (1.0 if ratio else 1 - l1_ratio)
        return Objective(keywords | {"penalty_factor": strengths / scale}, scale, is_tuned=is_tuned)
    return Objective(keywords, float(strengths[0]), is_tuned=is_tuned)


def with_own_scales(model: Any, objective: Objective, X: Any) -> Objective:
    """Allow for the columns of small spread, which glum does not scale as dacv would."""
    if (spread := getattr(model, "col_stds_", None)) is None:
        return objective
    # glum turns back the coefficients of the scaled columns only above this spread.
    least_unscaled = 10 * np.sqrt(np.finfo(spread.dtype).eps)
    if not len(small := np.flatnonzero((spread > 0) & (spread < least_unscaled))):
        return objective
    part = sp.csc_array(X)[:, small].toarray() if sp.issparse(X) else np.asarray(X)[:, small]
    small = small[np.ptp(part, axis=0) > 0]  # the spread of a constant is only rounding
    if len(lost := small[spread[small] >= _LEAST_SCALED]):
        names = listed([model.feature_names_[at] for at in lost], 5)
        raise cannot(
            model,
            f"glum fitted {names} on one scale and reports coefficients on another, as it does in "
            f"{spread.dtype} for a standard deviation under {least_unscaled:.2g}. So its "
            "predictions are not those of its fit. Fit it to float64, or to larger units",
        )
    if not (model.scale_predictors and len(small)):
        return objective
    factors = np.ones(len(spread)) * objective.model.get("penalty_factor", 1.0)
    # This undoes dacv's scaling of a ridge. A lasso leaves so small a column out either way.
    factors[small] /= spread[small].astype(np.float64) ** 2
    return replace(objective, model=objective.model | {"penalty_factor": factors})


def _variables(spec: Any) -> list[str]:
    """The columns that one side of a formula reads."""
    return sorted(map(str, spec.variables_by_source.get("data", ())))


def has_formula(model: Any) -> bool:
    return hasattr(model, "X_model_spec_")


def input_names(model: Any) -> list[str] | None:
    if has_formula(model):
        return _variables(model.X_model_spec_)
    terms = list(dict.fromkeys(getattr(model, "term_names_", ())))
    return None if terms == [f"_col_{i}" for i in range(len(terms))] else terms


def has_response(model: Any) -> bool:
    """Whether it is a glum model whose formula has a left side."""
    return is_glum(model) and hasattr(model, "y_model_spec_")


def response_name(model: Any) -> str:
    return str(model.y_model_spec_.column_names[0])


def transforms_response(model: Any) -> bool:
    return has_response(model) and _variables(model.y_model_spec_) != [response_name(model)]


def response(model: Any, X: Any, y: Any) -> Any:
    """The left side of the formula. A y that is given must be that, or the column within it."""
    spec, left = model.y_model_spec_, response_name(model)
    sources = _variables(spec)
    is_implied = y is None or (isinstance(y, str) and y in (left, *sources))
    if lacking := [name for name in sources if name not in column_names(X)]:
        if not is_implied and (not transforms_response(model) or getattr(y, "name", 0) == left):
            return y
        raise InputError(
            f"The response of glum's formula is {left}, and X lacks {listed(lacking)}. "
            "Pass an X that has it, and leave y out."
        )
    try:
        values = spec.get_model_matrix(X).toarray().ravel()
    except Exception as error:  # a formula can raise anything
        raise InputError(
            f"glum cannot make its response {left} from X; a formula must need no context. "
            f"glum said: {error}"
        ) from error
    if not is_implied:
        given = values_of(X, y)
        if isinstance(y, str) and not names_in(X, y):
            raise InputError(f"X has no column {y!r}. Leave y out: the formula has {left}.")
        if not any(are_alike(given, own) for own in (values, *(X[name] for name in sources))):
            raise InputError(f"y is not {left}, the response of glum's formula. Leave y out.")
    return values


def _unpacked(matrix: Any) -> Any:
    """A matrix of tabmat's, as NumPy's or SciPy's."""
    if hasattr(matrix, "matrices"):
        parts = [sp.csr_array(_unpacked(part)) for part in matrix.matrices]
        return sp.hstack(parts, format="csr")[:, np.argsort(np.concatenate(matrix.indices))]
    return matrix.tocsr() if hasattr(matrix, "tocsr") else matrix.toarray()


def design(model: Any, X: Any) -> tuple[Any, list[str] | None]:
    """X with the model's categories and formula expanded, and the names of its columns."""
    if column_names(X):
        # glum has no public way to its design. The method was renamed in 3.2.
        convert = getattr(model, "_convert_from_df", None) or model._convert_from_pandas
        try:
            X = convert(X)
        except Exception as error:  # a formula can raise anything
            raise InputError(
                "glum cannot make the model's columns from X. Pass the X that it was fitted to; a "
                f"formula must need no context. glum said: {error}"
            ) from error
    if not hasattr(X, "term_names"):  # as the matrices of tabmat have
        return X, None
    names, fitted = X.get_names(type="column", missing_prefix="_col_"), list(model.feature_names_)
    if fitted == [f"_col_{i}" for i in range(len(fitted))]:
        return _unpacked(X), None
    if names != fitted:
        raise InputError(
            f"The columns of X are not those the model was fitted to, in that order: "
            f"{listed(fitted, 10)}."
        )
    return _unpacked(X), names
