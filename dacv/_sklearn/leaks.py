"""Which steps of a pipeline were fitted to y."""

import dis
import inspect
from collections.abc import Iterable, Iterator
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin, VarianceThreshold
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils import get_tags

from dacv._errors import DacvWarning

Step = tuple[str, Any]

_ENCODED = (
    " A TargetEncoder does not keep the encodings that it trained on, so they were cross-fitted "
    "again and the last step was refitted to them: coef may differ a little from the pipeline's."
)


def innermost(steps: Iterable[Step], prefix: str = "") -> Iterator[Step]:
    """The fitted transformers themselves, named as `set_params` names them."""
    for name, step in steps:
        if isinstance(step, Pipeline):
            yield from innermost(step.steps, f"{prefix}{name}__")
        elif isinstance(step, FeatureUnion):
            yield from innermost(step.transformer_list, f"{prefix}{name}__")
        elif isinstance(step, ColumnTransformer):
            spans = step.output_indices_
            used = [(n, t) for n, t, _ in step.transformers_ if spans[n].stop > spans[n].start]
            yield from innermost(used, f"{prefix}{name}__")
        elif not isinstance(step, str | None):
            yield prefix + name, step


def _y_of(method: Any) -> inspect.Parameter | None:
    """The parameter of a bound method that takes its second argument."""
    given = list(inspect.signature(method).parameters.values())[:2]
    return next((p for p in given if p.kind is p.VAR_POSITIONAL), given[1] if given[1:] else None)


def _reads_y(method: Any) -> bool:
    """False only if the method's own code never touches the argument."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    if code is None:
        return True
    if (y := _y_of(method)) is None:
        return False
    loads = (op.argval for op in dis.get_instructions(code) if "LOAD_FAST" in op.opname)
    return y.name in code.co_cellvars or any(
        y.name in (names if isinstance(names, tuple) else (names,)) for names in loads
    )


def _is_scikit_learns(method: Any) -> bool:
    return str(getattr(method, "__module__", "")).startswith("sklearn.")


def _saw_y(step: Any) -> bool | None:
    """None if that cannot be told."""
    if isinstance(step, FrozenEstimator):  # it may have been fitted to other rows
        inner = [_saw_y(each) for _, each in innermost([("", step.estimator)])]
        return False if all(saw is False for saw in inner) else None
    if isinstance(step, BaseEstimator) and get_tags(step).target_tags.required:
        return True
    if _is_scikit_learns(step.fit):
        # Its tags are not to be trusted when they say no: those of SelectKBest do.
        y = _y_of(step.fit)
        is_selector = isinstance(step, SelectorMixin) and not isinstance(step, VarianceThreshold)
        if is_selector or hasattr(step, "best_estimator_") or (y and y.default is y.empty):
            return True
    methods = [getattr(step, name) for name in ("fit", "fit_transform") if hasattr(step, name)]
    return None if any(_reads_y(m) for m in methods if not _is_scikit_learns(m)) else False


def _named(steps: list[Step]) -> str:
    names = ", ".join(f"{name!r} ({type(step).__name__})" for name, step in steps)
    return f"step{'s' * (len(steps) > 1)} {names}"


def leak_warnings(steps: list[Step]) -> list[DacvWarning]:
    verdicts = [(step, _saw_y(step[1])) for step in innermost(steps)]
    remedy = "Cross-validate the whole pipeline, with sklearn.model_selection.cross_validate."
    warnings = []
    if sure := [step for step, saw in verdicts if saw]:
        is_encoded = any(isinstance(step, TargetEncoder) for _, step in sure)
        warnings.append(
            f"The pipeline's {_named(sure)} saw y, and earlier steps are not refitted. So the "
            "response of a row that is left out has still shaped the features, and the risk may "
            f"be far too low. {remedy}{_ENCODED * is_encoded}"
        )
    if unsure := [step for step, saw in verdicts if saw is None]:
        warnings.append(
            f"The pipeline's {_named(unsure)} may have learnt from these rows' y, and earlier "
            f"steps are not refitted. If so, the risk may be far too low. {remedy}"
        )
    return list(map(DacvWarning, warnings))
