"""Sums over the rows of each group or block, which may lie anywhere, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dacv._engine.tasks import concatenate, cut
from dacv._math.hashing import row_uniforms
from dacv._math.totals import Average, add_up
from dacv._math.types import Array, Columns

#: More draws than this are shared among several sweeps over the per-row values.
_MOST_HELD = 2**20
Scores = Callable[[], Iterable[tuple[Columns, Array]]]


def merged(terms: Columns) -> Columns:
    """The sums of the columns for each `unit`."""
    units, at = np.unique(terms["unit"], return_inverse=True)
    sums = {name: np.bincount(at, v, len(units)) for name, v in terms.items() if name != "unit"}
    return sums | {"unit": units}


def sums_by_unit(terms: Callable[[], Iterable[Columns]], n_units: int) -> Iterator[Columns]:
    """Add up the columns of `terms()` by their `unit`. Each unit comes once, with its whole sum."""
    sweeps = -(-n_units // _MOST_HELD)
    for sweep in range(sweeps):
        held: list[Columns] = []
        for part in terms():
            # Hashed, since the first rows of equal groups are all multiples of their size.
            is_due = np.ceil(row_uniforms(part["unit"], 0) * sweeps) == sweep + 1
            held.append(merged(cut(part, is_due)))
            if sum(len(piece["unit"]) for piece in held[1:]) > _MOST_HELD:
                held = [merged(concatenate(held))]
        yield merged(concatenate(held))


def weighted(values: Array, weight: Array) -> Array:
    """A row of no weight counts for nothing, whatever its value."""
    return np.where(weight > 0, weight * values, 0)


def error_over_rows(scored: Scores) -> float:
    averages = ({"all": Average.of(values, part["sample_weight"])} for part, values in scored())
    return float(add_up(averages)["all"].standard_error)


def error_over_draws(scored: Scores, n_draws: int) -> float:
    return average_over_draws(scored, n_draws).standard_error


def average_over_draws(scored: Scores, n_draws: int) -> Average:
    """A weighted mean, from parts and the values of their rows. `n_draws` may be too many."""

    def terms() -> Iterator[Columns]:
        for part, values in scored():
            weight = part["sample_weight"]
            yield {"unit": part["unit"], "weight": weight, "total": weighted(values, weight)}

    average: Average = add_up(
        {"average": Average.of(sums["total"] / sums["weight"], sums["weight"])}
        for sums in sums_by_unit(terms, n_draws)
    )["average"]
    return average


def means_by_kind(
    terms: Callable[[], Iterable[Columns]], count: int, n_draws: int | None, most_terms: int
) -> Columns:
    """For each of `count` kinds, such as classes: each column's sum over that of `weight`.

    The `unit` of a term is its draw times `count`, plus its kind. `error` is the standard error
    of the mean of the column `value`.
    """

    def sums(cells: Columns) -> Columns:
        w, value, kinds = cells["weight"], cells["value"], cells["unit"] % count
        squares = {"draws": w > 0, "ww": w * w, "wv": w * value, "vv": value * value}
        return {k: np.bincount(kinds, v, count) for k, v in (cells | squares).items()}

    cells = sums_by_unit(terms, min(n_draws * count, most_terms)) if n_draws else terms()
    totals = add_up(map(sums, cells))
    _, weight, draws, ww, wv, vv = map(totals.pop, ("unit", "weight", "draws", "ww", "wv", "vv"))
    means = {name: total / weight for name, total in totals.items()}
    scatter = np.maximum(vv - 2 * means["value"] * wv + means["value"] ** 2 * ww, 0)
    error = np.where(draws == 1, np.inf, np.sqrt(scatter * draws / (draws - 1)) / weight)
    return means | {"error": error}
