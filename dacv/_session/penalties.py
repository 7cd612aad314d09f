"""From `penalty_factor`, `blocks` or a formula to the penalty of each column."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dacv._data.formulas.design import Design, Piece
from dacv._data.meanings import is_missing
from dacv._data.names import listed
from dacv._data.selections import Features
from dacv._errors import InputError
from dacv._math.bordered import Pattern
from dacv._math.hashing import checksum
from dacv._math.types import Array
from dacv._results.values.terms import Terms
from dacv._session.request import Model

#: Factors between this and its inverse can be divided out of the columns in any precision.
_LEAST_FACTOR = 1e-30
#: The label of the columns that a dict of blocks does not list.
_REST = "rest"


@dataclass(frozen=True)
class Penalties:
    """A column's penalty is its factor times its shares of the terms' `lam`s, or times the one."""

    #: None if all are 1.
    factors: Array | None = None
    terms: Terms | None = None
    #: A row for each of the terms' penalties. A penalised column's shares add up to 1.
    shares: Any = None
    #: Which columns `standardize` applies to; None for all.
    scalable: Array | None = None
    #: Where a factor lies that can be eliminated.
    pattern: Pattern | None = None
    #: Whether they have an L1 part.
    selects: bool = False

    @classmethod
    def of(cls, model: Model, features: Features, design: Design | None) -> Self:
        if design:
            return cls(*_of_design(design))
        factors = column_factors(model.penalty_factor, features, model.fit_intercept)
        if model.l1_ratio or (factors is None and model.blocks is None):
            return cls(factors, selects=model.l1_ratio > 0)
        pattern = _largest_category(features, factors)
        if model.blocks is None:
            return cls(factors, pattern=pattern)
        return cls(factors, *_of_blocks(model.blocks, features, factors), None, pattern)

    def with_copies(self, columns: Array) -> Self:
        """For more columns at the end, each of which is penalised as one of these is."""
        each = self.terms.term_of if self.terms else self.factors
        if each is None or not len(columns):
            return self
        return self.of_columns(np.append(np.arange(len(each)), columns))

    def of_columns(self, every: Array) -> Self:
        """For these columns. Those of a pattern must keep their places."""
        return replace(
            self,
            factors=None if self.factors is None else self.factors[every],
            terms=self.terms and replace(self.terms, term_of=self.terms.term_of[every]),
            shares=self.terms and self.shares[:, every],
            pattern=self.pattern and replace(self.pattern, n_columns=len(every)),
        )

    def lams(self, given: float | dict[str, float] | None) -> Array:
        """One for each of the terms' penalties. A single number serves them all."""
        assert self.terms is not None
        names = list(map(str, self.terms.penalties))
        if given is None and names:
            raise InputError(f"lam is needed for {listed(names)}. Give it, or use dacv.tune.")
        if not isinstance(given, dict):
            return np.full(len(names), given, np.float64)
        if odd := [name for name in (*given, *names) if (name in given) != (name in names)]:
            trouble = "names no penalty of this model" if odd[0] in given else "has no value"
            raise InputError(f"In lam, {odd[0]!r} {trouble}. The penalties are {listed(names)}.")
        return np.array([given[name] for name in names])

    def freeing(self, lams: Array) -> Self:
        """With no penalty on the columns to which these give none."""
        if lams.all():
            return self
        factors = np.ones(self.shares.shape[1]) if self.factors is None else self.factors
        factors = np.where((lams @ self.shares == 0) & (factors < np.inf), 0.0, factors)
        is_whole = self.pattern and factors[self.pattern.span].all()
        return replace(self, factors=factors, pattern=self.pattern if is_whole else None)

    def weights(self, lams: Array) -> Array:
        """What these multiply each column's factor by."""
        weights = lams @ self.shares
        return np.where(weights > 0, weights, 1.0)

    @property
    def n_free(self) -> int:
        return 0 if self.factors is None else int(np.count_nonzero(self.factors == 0))

    def sets(self) -> list[Array] | None:
        """The penalised columns, in sets that have the same shares and term."""
        if self.terms is None:
            return None
        own = np.flatnonzero(self.shares.sum(axis=0))
        marks = np.random.default_rng(0).random(self.shares.shape[0]) @ self.shares
        numbers = np.unique((marks + self.terms.term_of)[own], return_inverse=True)[1]
        order = np.argsort(numbers, kind="stable")
        return (
            np.split(own[order], np.flatnonzero(np.diff(numbers[order])) + 1) if len(own) else None
        )

    def identity(self) -> list[int] | None:
        """For a checkpoint. None is what a job with one plain penalty has always had."""
        parts = [] if self.factors is None else [np.nan_to_num(self.factors, posinf=-1)]
        parts += (
            [self.shares.data, 1.0 * self.shares.indices, 1.0 * self.shares.indptr]
            if self.terms
            else []
        )
        return [checksum(part, 0) for part in parts if len(part)] or None


def _as_mapping(value: Any, features: Features) -> Mapping[Any, Any] | None:
    """A pandas series goes by its labels, unless they are only its positions."""
    if hasattr(value, "iloc") and features.names and all(isinstance(k, str) for k in value.index):
        return dict(value.items())
    return value if isinstance(value, Mapping) else None


def _one_for_each(values: Array, features: Features, option: str) -> Array:
    if values.shape != (features.count,):
        encoded = ", once categories are encoded" * bool(features.encoded)
        raise InputError(
            f"{option} has shape {values.shape}, but X has {features.count:,} columns{encoded}. "
            "Give one value for each, or a dict."
        )
    return values


def column_factors(given: Any, features: Features, has_intercept: bool) -> Array | None:
    """What each column's penalty is multiplied by; None if that is 1 for all."""
    if given is None:
        return None
    factors = np.ones(features.count)
    try:
        if (by_column := _as_mapping(given, features)) is None:
            factors = _one_for_each(np.array(given, np.float64), features, "penalty_factor")
        for columns, factor in (by_column or {}).items():
            factors[features.select(columns, "penalty_factor")] = float(factor)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            "penalty_factor must be a number for each column, or a dict such as {'age': 0}."
        ) from None
    is_usual = (factors >= _LEAST_FACTOR) & (factors <= 1 / _LEAST_FACTOR)
    if (is_bad := ~(is_usual | (factors == 0) | (factors == np.inf))).any():
        place = int(np.argmax(is_bad))
        raise InputError(
            f"penalty_factor is {factors[place]:g} for {features.name_of(place)!r}. Use 0 for no "
            "penalty, a number from 1e-30 to 1e30, or infinity to leave the column out."
        )
    _choose_base_levels(factors, features, has_intercept)
    return factors if (factors != 1).any() else None


def _choose_base_levels(factors: Array, features: Features, has_constant: bool) -> None:
    """A category's indicators add up to a constant, so without a penalty the first must go."""
    for places in features.categories.values():
        if not factors[places].any():
            factors[places[0]] = np.inf if has_constant else 0.0
            has_constant = True


def _label(value: Any) -> str | int:
    value = value.item() if isinstance(value, np.generic) else value
    if is_missing(value):
        return _REST
    return (
        int(value) if isinstance(value, int | float) and float(value).is_integer() else str(value)
    )


def _labels(given: Any, features: Features) -> tuple[list[str | int], Array]:
    """Labels, which may repeat, and each column's place among them. There may be millions."""
    if hasattr(given, "iloc") and (by_column := _as_mapping(given, features)):
        given = {label: [k for k, v in by_column.items() if v == label] for label in given.unique()}
    if isinstance(given, np.ndarray) and given.dtype.kind in "biufU":
        values, first = np.unique(_one_for_each(given, features, "blocks"), return_index=True)
        order = np.argsort(first)
        return list(map(_label, values[order])), np.argsort(order)[values.searchsorted(given)]
    if not isinstance(given, Mapping):
        values = _one_for_each(np.array(given, object), features, "blocks")
        return list(map(_label, values)), np.arange(features.count)
    labels = list(map(_label, given))
    own = np.full(features.count, rest := len(labels), np.min_scalar_type(rest))
    for number, (label, columns) in enumerate(given.items()):
        if not len(places := features.select(columns, "blocks")):
            raise InputError(f"The block {label!r} has no columns. Give it some, or remove it.")
        for place in places[own[places] != rest][:1]:
            raise InputError(
                f"{features.name_of(place)!r} is in the blocks {labels[own[place]]!r} and "
                f"{label!r}. Keep it in one."
            )
        own[places] = number
    return labels + [_REST] * bool(own.max() == rest), own


def _of_blocks(given: Any, features: Features, factors: Array | None) -> tuple[Terms, Any]:
    labels, own = _labels(given, features)
    names = list({str(label): label for label in labels}.values())
    number = {str(name): index for index, name in enumerate(names)}
    term_of = np.array([number[str(label)] for label in labels])[own]
    is_penalised = (
        np.ones(len(own), bool) if factors is None else (factors > 0) & (factors < np.inf)
    )
    sizes = np.bincount(term_of[is_penalised], minlength=len(names))
    owners, columns = np.flatnonzero(sizes), np.argsort(term_of, kind="stable")
    columns = columns if factors is None else columns[is_penalised[columns]]
    entries = np.ones(len(columns)), columns, np.append(0, np.cumsum(sizes[owners]))
    terms = Terms(names, term_of, [names[owner] for owner in owners], owners.tolist())
    return terms, sp.csr_array(entries, shape=(len(owners), len(own)))


def _largest_category(features: Features, factors: Array | None) -> Pattern | None:
    every = list(features.categories.values())
    usable = [p for p in every if np.ptp(p) < len(p) and (factors is None or factors[p].all())]
    if not usable:
        return None
    levels, n_head = max(usable, key=len), min(int(places[0]) for places in every)
    return Pattern(features.count, n_head, range(levels[0], levels[-1] + 1))


def _weights_within(piece: Piece) -> dict[str, Array]:
    """Each of a piece's penalties, with its weight on each column of one cell."""
    if piece.kind in ("plain", "re", "ridge"):
        return {} if piece.kind == "plain" else {piece.term: np.ones(piece.width)}
    margins = [
        np.append(np.zeros(int(number.has_constant)), number.spline.roughness)
        for number in piece.numbers
        if number.spline
    ]
    rough = [each.ravel()[-piece.width :] for each in np.meshgrid(*margins, indexing="ij")]
    names = [f"{piece.term}[{number.label}]" for number in piece.numbers]
    weights = dict(zip(names if len(names) > 1 else [piece.term], rough, strict=True))
    # The straight part has a penalty of its own, so that a useless smooth can vanish.
    inside = piece.term.partition("(")[2]
    if (is_straight := np.sum(rough, axis=0) == 0).any():
        weights[f"linear({inside.replace(', ', ':', piece.kind == 'ti')}"] = 1.0 * is_straight
    return weights


def _of_design(design: Design) -> tuple[Array, Terms, Any, Array, Pattern | None]:
    number, count = {name: index for index, name in enumerate(design.terms)}, design.n_columns
    term_of, scalable = np.empty(count, int), np.zeros(count, bool)
    rows: dict[tuple[int, str], Any] = {}
    for piece, span in zip(design.pieces, design.spans, strict=True):
        term_of[span], scalable[span] = number[piece.term], piece.kind == "ridge"
        for name, weights in _weights_within(piece).items():
            row, key = np.zeros((1, count)), (number[piece.term], name)
            row[0, span] = np.tile(weights, piece.n_cells)
            rows[key] = rows.get(key, 0) + sp.csr_array(row)
    keys = sorted(rows, key=lambda key: key[0])
    weights = sp.vstack([sp.csr_array((0, count)), *map(rows.get, keys)], format="csr")
    factors = weights.sum(axis=0)
    shares = sp.csr_array(weights * (1 / np.where(factors > 0, factors, 1.0)))
    terms = Terms(design.terms, term_of, [key[1] for key in keys], [key[0] for key in keys], design)
    spans = zip(design.pieces, design.spans, strict=True)
    factor_spans = [
        range(span.start, span.stop)
        for piece, span in spans
        if piece.storage == piece.width == 1 and piece.kind in ("re", "ridge")
    ]
    pattern = None
    if design.is_sparse and factor_spans:
        pattern = Pattern(count, design.n_dense, max(factor_spans, key=len))
    return factors, terms, shares, scalable, pattern
