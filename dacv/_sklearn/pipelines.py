"""The model inside a pipeline or a search, and the rows as it was given them."""

import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.validation import check_array, check_is_fitted

from dacv._errors import InputError
from dacv._sklearn import glum_models
from dacv._sklearn.columns import column_names
from dacv._sklearn.leaks import Step, innermost
from dacv._sklearn.objective import cannot


@dataclass(frozen=True)
class Names:
    """Those of the model's columns."""

    #: None if they cannot be told, or are those of X.
    features: list[str] | None
    #: Whether a pipeline's steps gave a frame, which has them.
    are_in_frame: bool


@dataclass(frozen=True)
class Unwrapped:
    """A model, and what was fitted around it."""

    model: Any
    steps: list[Step] = field(default_factory=list)
    #: The class of the search that chose it.
    search: str | None = None

    @property
    def input_names(self) -> list[str] | None:
        """The raw columns that it was fitted to, if it kept their names."""
        first = self.steps[0][1] if self.steps else self.model
        if glum_models.is_glum(first):
            return glum_models.input_names(first)
        names = getattr(first, "feature_names_in_", None)
        return None if names is None else list(names)

    @property
    def encoders(self) -> list[Any]:
        """The steps that gave the model other values than their `transform` does."""
        return [step for _, step in innermost(self.steps) if isinstance(step, TargetEncoder)]

    def as_fitted(self, y: Any, seed: int) -> "Unwrapped":
        """With steps that transform the fitted rows as they did in the fit."""
        if not (encoders := self.encoders):
            return self
        stand_ins = {id(encoder): _cross_fitting(encoder, y, seed) for encoder in encoders}
        return replace(self, steps=copy.deepcopy(self.steps, stand_ins))

    def columns(self, X: Any) -> tuple[Any, Names]:
        """The columns that the coefficients multiply, from raw rows."""
        X, names = self._transform(X) if self.steps else (X, None)
        given = column_names(X)
        if glum_models.is_glum(self.model):
            X, expanded = glum_models.design(self.model, X)
            names = expanded or names
        elif given and given != list(getattr(self.model, "feature_names_in_", given)):
            raise InputError(
                "The columns of X are not those the model was fitted to, in that order."
            )
        if self.steps:
            try:
                X = check_array(X, accept_sparse="csr", dtype=[np.float64, np.float32])
            except ValueError as error:
                raise InputError(f"The pipeline's last step cannot take X: {error}") from error
        return X, Names(names, bool(self.steps and given))

    def _transform(self, X: Any) -> tuple[Any, list[str] | None]:
        """The model's X, and the names of its columns if they can be told."""
        names = column_names(X) or None
        is_named = names is not None
        for label, step in self.steps:
            try:
                X = step.transform(X)
            except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
                raise InputError(
                    f"The pipeline's step {label!r} cannot transform X. Pass raw rows, like those "
                    f"that the whole pipeline was fitted to. The step said: {error}"
                ) from error
            names = column_names(X) or _names_out(step, names, X)
        # Of unnamed columns, scikit-learn makes up names, which help only if they say something.
        if names is None or (not is_named and list(names) == [f"x{i}" for i in range(len(names))]):
            return X, None
        return X, list(map(str, names))


def _names_out(step: Any, names: Any, X: Any) -> Any:
    is_elementwise = getattr(step, "func", None) is None or isinstance(step.func, np.ufunc)
    if not hasattr(step, "get_feature_names_out"):
        keeps_columns = hasattr(step, "func") and is_elementwise
        return names if keeps_columns else None
    try:
        found = step.get_feature_names_out(None if names is None else list(map(str, names)))
    except (AttributeError, TypeError, ValueError):  # a step inside it has no names to give
        return None
    return found if len(found) == X.shape[1] else None


def _cross_fitting(encoder: Any, y: Any, seed: int) -> Any:
    """An encoder that keeps each row's own y out of its encoding, as the fit's did."""
    fresh, state = clone(encoder), getattr(encoder, "random_state", "deprecated")
    if state is None:
        fresh.set_params(random_state=seed)
    elif state == "deprecated" and isinstance(fresh.cv, int) and getattr(fresh, "shuffle", True):
        # From scikit-learn 1.9, only a splitter can be seeded.
        splitter = KFold if encoder.target_type_ == "continuous" else StratifiedKFold
        fresh.set_params(cv=splitter(fresh.cv, shuffle=True, random_state=seed))
    stand_in = copy.copy(encoder)
    stand_in.transform = partial(fresh.fit_transform, y=y)
    return stand_in


def unwrap(model: Any) -> Unwrapped:
    if isinstance(model, FrozenEstimator):
        return unwrap(model.estimator)
    if isinstance(model, Pipeline):
        *earlier, (_, last) = model.steps
        if isinstance(last, str | None):
            raise cannot(model, "its last step is no model. End it with one")
        for name, step in earlier:
            if hasattr(step, "fit_resample"):
                raise cannot(
                    model,
                    f"its step {name!r} ({type(step).__name__}) resamples, so the model was "
                    "fitted to other rows. Use class_weight or sample_weight in its place",
                )
        inner = unwrap(last)
        steps = [(name, step) for name, step in earlier if not isinstance(step, str | None)]
        return replace(inner, steps=steps + inner.steps)
    if hasattr(model, "refit") and hasattr(model, "estimator"):  # a search, from any library
        check_is_fitted(model)
        if not hasattr(model, "best_estimator_"):
            raise cannot(model, "it kept no best estimator. Fit it with refit=True")
        return replace(unwrap(model.best_estimator_), search=type(model).__name__)
    return Unwrapped(model)
