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
from sklearn.utils.validation import check_is_fitted

from dacv._errors import InputError
from dacv._sklearn.leaks import Step, innermost
from dacv._sklearn.objective import cannot


@dataclass(frozen=True)
class Unwrapped:
    """A model, and what was fitted around it."""

    model: Any
    steps: list[Step] = field(default_factory=list)
    #: The class of the search that chose it.
    search: str | None = None

    @property
    def input_names(self) -> list[str] | None:
        first = self.steps[0][1] if self.steps else self.model
        names = getattr(first, "feature_names_in_", None)
        return None if names is None else list(names)

    @property
    def encoders(self) -> list[Any]:
        """The steps that gave the model other values than their `transform` does."""
        return [step for _, step in innermost(self.steps) if isinstance(step, TargetEncoder)]

    def transform(self, X: Any, y: Any, seed: int) -> tuple[Any, list[str] | None]:
        """The model's X, and the names of its columns if they can be told."""
        steps = self.steps
        if encoders := self.encoders:
            steps = copy.deepcopy(steps, {id(e): _cross_fitting(e, y, seed) for e in encoders})
        names, is_named = getattr(X, "columns", None), hasattr(X, "columns")
        for label, step in steps:
            try:
                X = step.transform(X)
            except (ValueError, KeyError) as error:
                raise InputError(
                    f"The pipeline's step {label!r} cannot transform X. Pass the X that the whole "
                    f"pipeline was fitted to. The step said: {error}"
                ) from error
            names = X.columns if hasattr(X, "columns") else _names_out(step, names, X)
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
