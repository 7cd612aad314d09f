"""The scalars of a result, under the names that are stored and printed."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from dacv._math.families import FAMILIES, Family
from dacv._results.values.left_out import LeftOut

PER_ROW = ("eta", "eta_loo", "eta_lower", "eta_upper", "leverage", "loss", "y", "sample_weight")
#: Only where they apply. `unit` numbers the draw that a row belongs to, if draws are not rows.
EXTRA_PER_ROW = ("fold", "unit", "group", "row_id", "exposure")

#: Fields that are stored as arrays when they are lists, which can be long.
PER_OUTPUT = {
    "classes": "class",
    "targets": "target",
    "intercept": "intercept",
    "lam": "lam",
    "target_risks": "target_risks",
    "dispersion": "dispersion",
}


@dataclass(frozen=True)
class Record:
    """Adding a field needs a default, so that stored results still open."""

    family: str
    #: A list if each response has its own, and a dict if each term has.
    lam: float | list[float] | dict[str, float]
    risk: float
    risk_se: float
    risk_bounds: tuple[float, float]
    train_risk: float
    hessian: str
    rank: int
    passes: int
    intercept: float | list[float]
    n_rows: int
    n_features: int
    n_uncertified: int
    sketch_error: float
    effective_df: float
    converged: bool
    positive: Any
    negative: Any
    seed: int
    settings: dict[str, Any]
    warnings: list[str]
    #: Of y and the weights in row order, to tell whether two results can be compared.
    response_checksum: str
    source: str | None
    left_out: LeftOut = LeftOut()  # noqa: RUF009 (earlier pickles find it on the class)
    #: The number of classes or responses, where each has its own predictor.
    n_outputs: int | None = None
    classes: list[Any] | None = None
    targets: list[str] | None = None
    target_risks: list[float] | None = None
    null_risk: float | None = None
    #: The per-row inputs of the fit, each with the name of its column, or None if it had none.
    #: They are named as the arguments are, but y is "target".
    roles: dict[str, Any] | None = None
    #: If short refits measured it: how far the exact risk lies above `risk`, and the
    #: standard error of that measurement.
    correction: float | None = None
    correction_error: float | None = None
    #: Of the model with only the unpenalised columns, if there are any.
    covariates_risk: float | None = None
    #: None for classes, and in a result that was stored without it.
    dispersion: float | list[float] | None = None
    #: Of one response, without the excess of any few rows that stand far out.
    usual_dispersion: float | None = None

    @property
    def has_labels(self) -> bool:
        """Whether y holds classes, and not amounts or proportions."""
        return self.classes is not None or self.positive is not None

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        values = {field.name: stored[field.name] for field in fields(cls) if field.name in stored}
        for name in ("risk", "risk_se", "train_risk", "sketch_error"):
            values[name] = from_json_number(values[name])
        values["risk_bounds"] = tuple(map(from_json_number, values["risk_bounds"]))
        values["left_out"] = LeftOut(**stored.get("left_out", {}))
        if absent := {"lam", "intercept"} - values.keys():
            raise KeyError(absent.pop())
        return cls(**values)

    def make_family(self) -> Family:
        kind = FAMILIES[self.family]
        shape = {f.name: self.settings[f.name] for f in fields(kind) if f.name != "count"}
        return kind(**shape).with_outputs(self.n_outputs)


def from_json_number(value: float | None) -> float:
    return np.inf if value is None else float(value)
