"""Which parameters get standard errors, and which of their covariances are worth keeping."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dacv._algorithm.hessians.base import Route
from dacv._data.formulas.design import Design
from dacv._data.selections import Features
from dacv._errors import InputError
from dacv._math.covariance import Bundle
from dacv._math.types import Array
from dacv._results.values.levels import Levels, factors_of
from dacv._results.values.terms import Terms

#: A factor with more levels keeps only each one's covariance with the heaviest.
MOST_FREE_BASES = 128
#: On a sketch each column takes a solve of its own, so only this many are served unless listed.
MOST_SOLVES = 256


def wanted_columns(
    asked: Any, features: Features, terms: Terms | None, route: Route
) -> Array | None:
    """A mask from `standard_errors`, which is True, False or some columns or terms."""
    if asked is False:
        return None
    if asked is True:
        if route.is_sketched and features.count > MOST_SOLVES:
            raise InputError(
                f"This job needs a sketch, on which each standard error takes a solve of its own, "
                f"and X has {features.count:,} columns. List those that you want, as in "
                f"standard_errors=[{features.names[0] if features.names else 0!r}], or use "
                'hessian="full" if its memory allows.'
            )
        return np.ones(features.count, bool)
    is_wanted = np.zeros(features.count, bool)
    is_mask = len(asked) == features.count and all(isinstance(a, bool | np.bool_) for a in asked)
    for each in [asked] if is_mask else asked:
        if terms and isinstance(each, str) and (found := terms.find(each)) is not None:
            is_wanted |= terms.term_of == found
        else:
            is_wanted[features.select(each, "standard_errors")] = True
    return is_wanted


def _of_smooths(design: Design | None) -> Iterator[Bundle]:
    """The error at a point of a curve needs all the covariances of its columns."""
    for piece, span in zip(design.pieces, design.spans, strict=True) if design else ():
        if piece.width > 1 and not piece.copied:
            for cell in np.arange(span.start, span.stop).reshape(-1, piece.width):
                yield Bundle(cell + 1, piece.width)


def bundles_of(
    is_wanted: Array, features: Features, design: Design | None, levels: Levels
) -> list[Bundle]:
    """The last of them holds the columns that stand alone."""
    found = [b for b in _of_smooths(design) if is_wanted[b.places - 1].all()]
    for factor in factors_of(features, design, levels):
        columns = factor.columns[np.argsort(-factor.weights, kind="stable")]
        columns = columns[(columns >= 0) & is_wanted[columns]]
        if len(columns):
            found.append(
                Bundle(columns + 1, len(columns) if len(columns) <= MOST_FREE_BASES else 1)
            )
    is_alone = is_wanted.copy()
    for bundle in found:
        is_alone[bundle.places - 1] = False
    return [*found, Bundle(np.flatnonzero(is_alone) + 1)]


def columns_by_level(features: Features, design: Design | None) -> Iterator[Array]:
    """The columns of each term that has its own for every level of some factors."""
    if design:
        pieces = zip(design.pieces, design.spans, strict=True)
        yield from (np.arange(span.start, span.stop) for piece, span in pieces if piece.factors)
    yield from features.categories.values()


def smallest_terms(terms: Terms, is_counted: Array, most: int) -> Array:
    """A mask of the columns of as many whole terms as have no more than `most` that count."""
    sizes = np.bincount(terms.term_of, is_counted, len(terms.names))
    order = np.argsort(sizes, kind="stable")
    return np.isin(terms.term_of, order[np.cumsum(sizes[order]) <= most])
