"""The objective and the design matrix of a glum model. glum itself is never imported."""

from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data.names import listed
from dacv._errors import InputError
from dacv._math.types import Array
from dacv._sklearn.objective import Objective, cannot, has_l1, tweedie_family

_POWERS = {"NormalDistribution": 0, "PoissonDistribution": 1, "GammaDistribution": 2}
_LINKS = {"IdentityLink": "identity", "LogLink": "log", "LogitLink": "logit"}
_CONSTRAINTS = ("lower_bounds", "upper_bounds", "A_ineq", "monotonic_constraints")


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


def _factors(model: Any) -> Array:
    """The diagonal of P2, with an entry for each coefficient."""
    if _is_identity(model.P2):
        return np.ones(len(model.coef_))
    P2 = model.P2 if sp.issparse(model.P2) else np.asarray(model.P2, np.float64)
    matrix = sp.csr_array(P2 if P2.ndim == 2 else sp.diags_array(P2))
    diagonal: Array = matrix.diagonal()
    if matrix.count_nonzero() > np.count_nonzero(diagonal):
        raise cannot(model, "its P2 is not diagonal. Leave it out, or keep only its diagonal")
    if len(diagonal) == len(model.coef_):
        return diagonal
    # glum gives a categorical column's one entry to all its levels.
    lengths = [len(list(run)) for _, run in groupby(getattr(model, "term_names_", ()))]
    if len(lengths) != len(diagonal):
        raise cannot(
            model, "its P2 does not match its columns. Give one entry for each coefficient"
        )
    return np.repeat(diagonal, lengths)


def objective_of(model: Any) -> Objective:
    if is_tuned := hasattr(model, "alpha_"):
        alpha, l1_ratio = float(model.alpha_), float(model.l1_ratio_)
    else:  # of a path, `coef_` is the last
        alpha = float(model._alphas[-1] if model.alpha_search else model.alpha or 0.0)
        l1_ratio = float(model.l1_ratio)
    if alpha and l1_ratio and (_is_identity(model.P1) or np.any(model.P1)):
        raise has_l1(model, "Fit it with l1_ratio=0")
    for name in _CONSTRAINTS:
        if getattr(model, name, None) is not None:
            raise cannot(model, f"its coefficients are constrained by {name}. Fit it without")
    strength = alpha * (1 - l1_ratio)
    keywords = _family(model) | {"standardize": bool(model.scale_predictors)}
    factors = _factors(model) if strength else np.ones(1)
    if np.ptp(factors):
        return Objective(keywords | {"penalty_factor": factors}, strength, is_tuned=is_tuned)
    return Objective(keywords, strength * float(factors[0]), is_tuned=is_tuned)


def _unpacked(matrix: Any) -> Any:
    """A matrix of tabmat's, as NumPy's or SciPy's."""
    if hasattr(matrix, "matrices"):
        parts = [sp.csr_array(_unpacked(part)) for part in matrix.matrices]
        return sp.hstack(parts, format="csr")[:, np.argsort(np.concatenate(matrix.indices))]
    return matrix.tocsr() if hasattr(matrix, "tocsr") else matrix.toarray()


def design(model: Any, X: Any) -> tuple[Any, list[str] | None]:
    """X with the model's categories and formula expanded, and the names of its columns."""
    if hasattr(X, "columns"):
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
