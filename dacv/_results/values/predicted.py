"""What a model predicts, and so how its values are named, listed and drawn."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dacv._data.names import listed
from dacv._data.sources import exact_array
from dacv._errors import InputError
from dacv._math.families import Family
from dacv._math.outputs import over_outputs
from dacv._math.types import Array, Columns
from dacv._results.values.record import Record


def figures(values: Array) -> list[str]:
    return [f"{value:,.0f}" if 9999.5 <= abs(value) < 1e12 else f"{value:.4g}" for value in values]


@dataclass(frozen=True)
class Predicted:
    """One number for each row."""

    family: Family
    #: Of the classes or the responses, in order.
    labels: list[Any]

    #: The name of the axis of a row's predictors, if they have one.
    across: ClassVar[tuple[str, ...]] = ()
    #: The metrics that the report shows.
    metrics: ClassVar[tuple[str, ...]] = ("squared_error", "absolute_error", "calibration_error")
    #: The axes of the calibration plot, and what `narrowed` leaves of a row.
    calibration_words: ClassVar[tuple[str, str]] = ("predicted mean", "observed mean")
    predictor_words: ClassVar[str] = "linear predictor"
    has_sketched_bounds: ClassVar[bool] = True

    @staticmethod
    def of(record: Record) -> "Predicted":
        family = record.make_family()
        if record.classes:
            return ManyClasses(family, record.classes)
        if record.n_outputs:
            return Responses(family, record.targets or list(range(record.n_outputs)))
        if record.family != "logistic":
            return Predicted(family, [])
        if record.positive is None:
            return Proportions(family, ["failure", "success"])
        other = "the rest" if record.negative is None else record.negative
        return TwoClasses(family, [other, record.positive], record.negative is None)

    def facts(self) -> list[tuple[str, str]]:
        return []

    def labelled(self, y: Array, z: Array) -> Columns:
        """Where y holds the codes of classes, the labels that it and the predictors stand for."""
        return {}

    def headings(self, name: str) -> list[str]:
        """The columns of a table that hold the predictors or predictions called `name`."""
        return [f"{name}[{label}]" for label in self.labels] if self.across else [name]

    def names(self, codes: Array) -> list[str]:
        return [str(self.labels[int(code)]) for code in codes]

    def narrowed(self, values: Array, part: Columns) -> Array:
        """One predictor for each row, to stand for it in a plot."""
        return values

    def forecasts(self, z: Array, part: Columns) -> tuple[Array, Array]:
        """One prediction for each row, and the outcome that it should equal on average."""
        return self.narrowed(self.family.mean(z), part), self.narrowed(part["y"], part)

    def ranked(self, z: Array, part: Columns) -> Array:
        """A number for each row that rises with the prediction of `forecasts`."""
        return self.narrowed(z, part)

    def require_one_number(self, purpose: str) -> None:
        if self.across:
            are_classes = isinstance(self, Classes)
            what = "classes" if are_classes else "responses"
            remedy = "Try log_loss or recall." if are_classes else "Fit one response at a time."
            raise InputError(
                f"{purpose} orders the rows by one prediction, and this model has one for each of "
                f"{len(self.labels):,} {what}. {remedy}"
            )

    def cells(self, listing: Array) -> dict[str, list[str]]:
        """The response and the predictions of listed rows, in a few columns."""
        return {name: figures(listing[name]) for name in ("y", "prediction", "prediction_loo")}

    def as_classes(self, purpose: str) -> "Classes":
        if not isinstance(self, Classes):
            raise InputError(
                f"{purpose} is for the logistic and multinomial families, and this model is "
                f"{self.family.name}. Try worst_rows(), or the metric squared_error."
            )
        return self


class Responses(Predicted):
    """Several numbers for each row."""

    across = ("target",)
    predictor_words = "prediction (one response of each row)"
    calibration_words = ("predicted mean (one response of each row)", "observed mean")

    def facts(self) -> list[tuple[str, str]]:
        names = f" ({listed(self.labels, 4)})" if isinstance(self.labels[0], str) else ""
        return [("responses", f"{len(self.labels):,}{names}; the risk is their mean")]

    def narrowed(self, values: Array, part: Columns) -> Array:
        return _at(values, part["row"] % len(self.labels))

    def cells(self, listing: Array) -> dict[str, list[str]]:
        worst = np.abs(listing["y"] - listing["prediction_loo"]).argmax(axis=1)
        names = ("y", "prediction", "prediction_loo")
        values = {name: figures(_at(listing[name], worst)) for name in names}
        return {"worst response": self.names(worst)} | values


class Classes(Predicted):
    """A probability for each class. The defaults are those of two."""

    metrics: ClassVar[tuple[str, ...]] = ("auc", "brier", "error_rate", "calibration_error")
    calibration_words = ("predicted probability", "observed share")

    def members(self, y: Array) -> tuple[Array, Array, Array]:
        """Positions of rows, a class of each, and the share of the row's weight that it has."""
        shares = np.column_stack([1 - y, y])
        at, codes = np.nonzero(shares)
        return at, codes, shares[at, codes]

    def likeliest(self, z: Array) -> Array:
        return (z > 0).astype(np.intp)

    def labels_of(self, codes: Array) -> Array:
        """As the data had them. A code of NaN gives None."""
        is_known = ~np.isnan(codes)
        is_plain = is_known.all() and len(set(map(type, self.labels))) == 1
        labels = exact_array(self.labels) if is_plain else np.array([*self.labels, None], object)
        return np.asarray(labels[np.where(is_known, codes, -1).astype(np.intp)])

    def labelled(self, y: Array, z: Array) -> Columns:
        likeliest = np.where(np.isnan(over_outputs(z)), np.nan, self.likeliest(z))
        return {"label": self.labels_of(y), "predicted_label": self.labels_of(likeliest)}

    def chances(self, z: Array, codes: Array) -> Array:
        """The probability of one class in each row."""
        return self.family.mean(np.where(codes > 0, z, -z))

    def doubt(self, z: Array, y: Array) -> Array:
        """The log odds of the likeliest other class against the label."""
        return np.where(y > 0, -z, z)

    def is_right(self, z: Array, codes: Array) -> Array:
        return np.asarray(self.likeliest(z) == codes)


class Proportions(Classes):
    """Each row holds trials of both classes, and so has no label."""

    def labelled(self, y: Array, z: Array) -> Columns:
        return {}


@dataclass(frozen=True)
class TwoClasses(Classes):
    """The probability of the positive class."""

    is_against_rest: bool

    def facts(self) -> list[tuple[str, str]]:
        other = self.labels[0] if self.is_against_rest else repr(self.labels[0])
        return [("positive class", f"{self.labels[1]!r}, against {other}")]


class ManyClasses(Classes):
    """The multinomial family's."""

    across = ("class",)
    calibration_words = ("probability of the likeliest class", "share that is right")
    predictor_words = "predictor of the row's own class"
    has_sketched_bounds = False
    metrics = ("brier", "error_rate", "top_5_error", "calibration_error")

    def facts(self) -> list[tuple[str, str]]:
        return [("classes", f"{len(self.labels):,} ({listed(self.labels, 3)})")]

    def narrowed(self, values: Array, part: Columns) -> Array:
        return _at(values, part["y"])

    def forecasts(self, z: Array, part: Columns) -> tuple[Array, Array]:
        return self.family.mean(z).max(axis=1), self.is_right(z, part["y"]).astype(np.float64)

    def ranked(self, z: Array, part: Columns) -> Array:
        return np.asarray(self.family.mean(z).max(axis=1))

    def chances(self, z: Array, codes: Array) -> Array:
        return _at(self.family.mean(z), codes)

    def cells(self, listing: Array) -> dict[str, list[str]]:
        y, left_out = listing["y"], listing["prediction_loo"]
        return {
            "label": self.names(y),
            "its probability": figures(_at(listing["prediction"], y)),
            "when left out": figures(_at(left_out, y)),
            "likeliest then": self.names(left_out.argmax(axis=1)),
        }

    def members(self, y: Array) -> tuple[Array, Array, Array]:
        return np.arange(len(y)), y.astype(np.intp), np.ones(len(y))

    def likeliest(self, z: Array) -> Array:
        return np.asarray(z.argmax(axis=1))

    def doubt(self, z: Array, y: Array) -> Array:
        others = np.where(y[:, None] == np.arange(z.shape[1]), -np.inf, z)
        return np.asarray(others.max(axis=1) - _at(z, y))


def _at(values: Array, columns: Array) -> Array:
    return np.asarray(values[np.arange(len(values)), columns.astype(np.intp)])
