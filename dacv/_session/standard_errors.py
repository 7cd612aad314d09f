"""From an evaluation to the covariance of its coefficients, over the rows or groups left out."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dacv._algorithm.budget import ERRORS
from dacv._algorithm.errors.pulls import Pulls, confined_columns, rows_left_out_alone, runs_left_out
from dacv._algorithm.errors.sandwich import by_solves, of_levels
from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.hessians.levels import LevelHessian
from dacv._data.names import listed
from dacv._engine.tables import Table
from dacv._errors import DacvWarning
from dacv._math.covariance import Bundle, Covariance, products
from dacv._math.types import Array
from dacv._session.bundles import MOST_SOLVES, bundles_of, columns_by_level, smallest_terms
from dacv._session.session import Session

#: Rows that are close in time are alike, so time is cut into this many runs, which are the draws.
_RUNS_OF_TIME = 32
#: Groups share pools if their moves would take more values than this. There are never fewer pools.
_POOLED_VALUES, _LEAST_POOLS = 2**21, 512
#: Unless they are asked for, an exact route serves this many columns, or as many as its rank.
_MOST_BY_DEFAULT = 2048
#: The pairs of some bundles, a row of entries for each output, and the number of draws.
_Found = tuple[Array, Array, float]


class _Errors:
    """Serves one evaluation."""

    def __init__(self, session: Session, evaluation: Evaluation) -> None:
        self._session, self._evaluation = session, evaluation
        self._problem, self._space = evaluation.problem, session.workspace

    def _pulls(self, rows: Table) -> Pulls:
        return Pulls.of(self._problem.family, self._session.responses.has_labels, rows)

    @cached_property
    def _draws(self) -> tuple[Table, int] | None:
        """Each row's `unit`, and how many there are. None if the rows are the draws."""
        splitting = self._session.splitting
        if splitting.timeline:
            return splitting.timeline.runs(_RUNS_OF_TIME)
        return (splitting.groups.table, splitting.groups.weighted) if splitting.groups else None

    def _of_groups(self, n_places: int) -> tuple[Pulls, int]:
        assert self._draws is not None
        session, (places, count) = self._session, self._draws
        places, groups = (
            self._space.engine.taken_from(session.reader, places),
            session.splitting.groups,
        )
        if groups is None:
            rows = session.run(runs_left_out(self._evaluation, places, count))
            return self._pulls(rows).pooled(places, np.arange(count), count), count
        most = max(_POOLED_VALUES // (n_places * self._problem.width), _LEAST_POOLS)
        units = groups.larger_than(0) if groups.count <= most else None
        return self._pulls(self._evaluation.by_row()).pooled(places, units, most), min(count, most)

    @cached_property
    def _is_confined(self) -> Array:
        """Whether each of the user's columns is zero outside one group or run of time."""
        session, kept = self._session, self._space.narrowed.kept
        found = np.full(session.missing.n_features, bool(self._draws))
        if self._draws:
            confined = session.reader.run(confined_columns(self._draws[0]))
            found[slice(None) if kept is None else kept] = confined
        return found

    @cached_property
    def _is_by_rows(self) -> Array:
        """For each place. No other group says anything of a group's own effect, so its rows do."""
        session = self._session
        found = np.full(session.missing.n_features + 1, self._draws is None)
        for columns in columns_by_level(session.features, session.design):
            found[columns + 1] |= self._is_confined[columns].all()
        return found

    def unknowable(self, is_wanted: Array) -> Array:
        """The free columns that one run of time holds. Their effects may be that run's luck."""
        free = self._space.whole.free
        return np.asarray(free[(is_wanted & self._is_confined)[free]])

    @property
    def _has_shortcut(self) -> bool:
        is_bordered = isinstance(self._evaluation.hessian, LevelHessian)
        return is_bordered and not self._problem.family.outputs

    def _sorted(self, is_wanted: Array) -> tuple[list[Bundle], list[Bundle]]:
        """The bundles whose draws are rows, and the others. A factor or a smooth stays whole."""
        session, by_rows = self._session, self._is_by_rows
        is_wanted = is_wanted & (self._space.whole.factor > 0)
        *whole, alone = bundles_of(is_wanted, session.features, session.design, session.levels)
        loose = np.append(0, alone.places)[not self._problem.coordinates.has_intercept :]
        bundles = [*whole, Bundle(loose[by_rows[loose]]), Bundle(loose[~by_rows[loose]])]
        kinds = [(b, by_rows[b.places].all()) for b in bundles if len(b.places)]
        return [b for b, is_rows in kinds if is_rows], [b for b, is_rows in kinds if not is_rows]

    def affordable(self, is_wanted: Array) -> Array:
        """Leaves out the largest terms, where each of their columns would take a solve."""
        terms, route = self._session.penalties.terms, self._session.job.route
        assert terms is not None
        is_counted = np.append(False, is_wanted)
        for bundle in self._sorted(is_wanted)[0] if self._has_shortcut else []:
            is_counted[bundle.places] = False
        most = max(self._evaluation.hessian.rank, _MOST_BY_DEFAULT)
        return smallest_terms(terms, is_counted[1:], MOST_SOLVES if route.is_sketched else most)

    def entries(self, is_wanted: Array) -> Iterator[_Found]:
        by_rows, by_groups = self._sorted(is_wanted)
        if by_rows:
            pulls = self._pulls(rows_left_out_alone(self._evaluation))
            find = self._at_once if self._has_shortcut else self._in_batches
            yield from ((*found, np.inf) for found in find(pulls, by_rows))
        if by_groups:
            pulls, count = self._of_groups(sum(len(bundle.places) for bundle in by_groups))
            yield from ((*found, count) for found in self._in_batches(pulls, by_groups))

    def _in_batches(self, pulls: Pulls, bundles: list[Bundle]) -> Iterator[tuple[Array, Array]]:
        job, problem = self._session.job, self._problem
        width = max(len(self._space.narrowed.factor), pulls.n_pools)
        most = job.columns_at_once(width, ERRORS)
        most = max(1, most // problem.width) if problem.family.has_classes else most
        batch: list[Bundle] = []
        for bundle in (piece for whole in bundles for piece in whole.split(most)):
            if batch and sum(len(each.places) for each in (*batch, bundle)) > most:
                yield self._solve(pulls, batch)
                batch = []
            batch.append(bundle)
        yield self._solve(pulls, batch)

    def _solve(self, pulls: Pulls, bundles: list[Bundle]) -> tuple[Array, Array]:
        space, problem = self._space, self._problem
        vectors = whole = space.narrowed.readers(np.concatenate([b.places for b in bundles]))
        if space.row_space:
            vectors = space.row_space.project(whole)
        found = self._session.run(by_solves(self._evaluation, pulls, bundles, vectors))
        if space.row_space:  # outside the span of the rows, only the penalty says anything
            outside = products(bundles, whole[None]) - products(bundles, vectors[None])
            share = 1 - problem.family.has_classes / problem.width
            found += share * pulls.dispersion[:, None] * outside / problem.alpha
        return np.vstack([bundle.pairs for bundle in bundles]), found

    def _at_once(self, pulls: Pulls, bundles: list[Bundle]) -> Iterator[tuple[Array, Array]]:
        hessian, coordinates = self._evaluation.hessian, self._space.narrowed
        assert isinstance(hessian, LevelHessian)
        pairs = np.vstack([bundle.pairs for bundle in bundles])
        is_plain = (pairs[:, 0] == pairs[:, 1]) & (pairs[:, 0] > 0)
        hubs, hub = np.unique(pairs[~is_plain, 1], return_inverse=True)
        readers = coordinates.readers(hubs)
        variances, columns = self._session.run(of_levels(hessian, pulls, readers))
        factor, found = np.append(1.0, self._space.whole.factor), np.empty(len(pairs))
        by_column = np.append(np.nan, self._space.by_column(variances[1:])) * factor**2
        found[is_plain] = by_column[pairs[is_plain, 0]]
        if len(hubs):
            coef, intercept = coordinates.to_user(columns)
            found[~is_plain] = np.column_stack([intercept, coef])[hub, pairs[~is_plain, 0]]
        yield pairs, found[None]


def covariance_of(session: Session, evaluation: Evaluation) -> Covariance | None:
    if (is_wanted := session.errors_wanted) is None:
        return None
    errors = _Errors(session, evaluation)
    if session.request.standard_errors is None:
        is_wanted = errors.affordable(is_wanted)
    if len(unknowable := errors.unknowable(is_wanted)):
        is_wanted[unknowable] = False
        names = listed(map(session.features.name_of, unknowable), 5)
        session.notes.add(
            DacvWarning(
                f"There is no standard error for {names}, which is zero outside one short span of "
                "time. Its effect cannot be told from whatever else happened then."
            )
        )
    if not (found := list(errors.entries(is_wanted))):
        return None
    pairs, values = np.vstack([f[0] for f in found]), np.hstack([f[1] for f in found]).T
    draws = np.concatenate([np.full(len(own), float(count)) for own, _, count in found])
    covariance = Covariance.of(pairs, np.where(np.isfinite(values), values, np.nan), draws)
    if np.isnan(covariance.values).any():
        session.notes.add(
            DacvWarning(
                "Some standard errors could not be found, and are NaN. Either the Hessian is "
                "nearly singular, or a left-out prediction overflows. Raise lam, or drop columns "
                "that nearly repeat others."
            )
        )
    return covariance
