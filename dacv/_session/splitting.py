"""From `groups`, `folds`, `time` and `gap` to each row's place in the validation, checked."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dacv._algorithm.hessians.base import Route
from dacv._algorithm.model.split import Holdout
from dacv._data.holdouts import group_keys, group_labels, read_times
from dacv._data.labels import shown
from dacv._engine.engine import Engine
from dacv._engine.plan import spans
from dacv._engine.tables import Table
from dacv._errors import DacvWarning, InputError
from dacv._math.hashing import checksum
from dacv._math.totals import Maximum
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import match
from dacv._results.values.left_out import LeftOut
from dacv._session import dealing, membership
from dacv._session.durations import gap_in_units_of
from dacv._session.membership import Membership, witnesses
from dacv._session.request import Request
from dacv._session.responses import Responses
from dacv._session.timeline import Timeline

#: So few groups are all refitted. Of more, any that holds over this share of the rows is.
_FEW_GROUPS = 64
#: A group of no more rows is never too large for a Newton step.
_SMALL_GROUP = 32


def _keys(raw: Columns) -> Columns:
    return {"key": group_keys(raw)}


def _times(raw: Columns) -> Columns:
    return {"time": read_times(raw)}


def _joined(names: tuple[str, ...], responses: Columns, *others: Columns) -> Columns:
    return responses | {k: v for other in others for k, v in other.items() if k in names}


def _checksum(rows: Columns) -> Totals:
    columns = [rows[name] for name in ("unit", "fold", "since") if name in rows]
    return {"sum": checksum(np.column_stack(columns).astype(np.float64), int(rows["row"][0]))}


def _label(row: int, raw: Columns) -> Totals:
    return {"labels": group_labels(raw)[raw["row"] == row].tolist()}


def _tally_folds(count: int, rows: Columns) -> Totals:
    """The witnesses in each fold, and those that each is the first to train on."""
    places = {"held": rows["fold"] + 1, "first": rows.get("since", 0 * rows["fold"])}
    return {
        name: np.array([np.bincount(at, kind, count + 1) for kind in witnesses(rows)])
        for name, at in places.items()
    }


def _number_refits(ids: Array, rows: Columns) -> Columns:
    fold, (refit, at) = np.full(len(rows["row"]), -1), match(ids, rows["unit"])
    fold[at] = refit
    return rows | {"fold": fold}


def _refitted_rows_alone(rows: Columns) -> Columns:
    alone = rows["fold"] >= 0 if "fold" in rows else np.zeros(len(rows["row"]), bool)
    keys = {"row": rows["row"], "unit": np.where(alone, rows["row"], rows["unit"])}
    return (keys | {"size": np.where(alone, 1, rows["size"])}) if "size" in rows else keys


@dataclass(frozen=True)
class Splitting:
    """What is left out, and the responses with each row's `unit`, `fold` and `since`."""

    left_out: LeftOut
    table: Table
    #: The inputs as they were given, if they have groups.
    labelled: Table | None = None
    groups: Membership | None = None
    n_refits: int = 0
    timeline: Timeline | None = None

    @classmethod
    def of(cls, reader: Engine, raw: Table, responses: Responses, request: Request) -> Self:
        inputs, n_folds = reader.data.per_row, request.folding.folds
        found = cls(LeftOut(), responses.table)
        starts = np.array(spans(reader.plan.parts))[:, 0]
        if "time" in inputs:
            found = found._by_time(raw, request)
        if "groups" in inputs:
            found = found._by_group(raw, starts, request)
        if n_folds and "time" not in inputs:
            found = found._in_folds(n_folds, request.method.seed, responses, starts)
        if found.left_out.n_folds:
            found._check_training_sets(request)
        elif found.groups and found.groups.count == reader.data.X.shape[0]:  # they are the rows
            return cls(LeftOut(), responses.table)
        if found.left_out.kind == "rows":
            return found
        total = found.table.reduce("check", _checksum)["sum"]
        return replace(found, left_out=replace(found.left_out, checksum=f"{total % 2**64:016x}"))

    def _with(self, left_out: LeftOut, columns: Table, *names: str) -> Self:
        table = self.table.map("check", partial(_joined, names), columns)
        return replace(self, left_out=left_out, table=table, n_refits=left_out.n_folds or 0)

    def _by_time(self, raw: Table, request: Request) -> Self:
        n_folds, gap = request.folding.folds, request.folding.gap
        assert n_folds is not None
        timeline = Timeline(raw.map("time", _times), self.table)
        length, starts = gap_in_units_of(timeline.dtype, gap), timeline.starts(n_folds)
        blocks = timeline.blocks(starts, length)
        held = self.table.reduce_rows("time", _count_scored, blocks)["scored"]
        texts = np.datetime_as_string(starts, "auto") if starts.dtype.kind == "M" else starts
        left_out = LeftOut(
            "future",
            n_folds=n_folds,
            n_scored=held,
            gap=request.folding.gap_as_given,
            starts=list(map(str, texts.tolist())),
        )
        return replace(self._with(left_out, blocks, "unit", "fold", "since"), timeline=timeline)

    def _by_group(self, raw: Table, starts: Array, request: Request) -> Self:
        groups = Membership.of(self.table, raw.map("groups", _keys), starts)
        if groups.weighted < 2:
            raise InputError(
                "All the rows that have weight are in one group, so none can be left out. "
                "Check that groups names the right column."
            )
        for row, lack in zip(groups.monopolies, _lacks(request), strict=True):
            if row is not None and lack:
                (label,) = raw.reduce("groups", partial(_label, row))["labels"]
                raise InputError(
                    f"Without group {label!r} the training set has {lack}: that group holds them "
                    "all. Use smaller groups, or gather more data."
                )
        found = self._with(LeftOut("groups", n_groups=groups.weighted), groups.table, "unit")
        return replace(found, labelled=raw, groups=groups)

    def _in_folds(self, count: int, seed: int, responses: Responses, starts: Array) -> Self:
        by_class, groups = responses.has_labels, self.groups
        most, noun = (groups.weighted, "groups") if groups else (responses.n_weighted, "rows")
        if count > most:
            raise InputError(
                f"There are more folds than {noun}: {count:,} against {most:,}. Ask for fewer "
                f"folds, or for none to leave out one of the {noun} at a time."
            )
        if groups:
            strata = groups.table.map("folds", partial(dealing.strata_of_groups, by_class))
            dealt = dealing.deal(strata, count, seed)
            dealt = membership.from_first_rows(groups.table, dealt, "fold", starts)
        else:
            strata = self.table.map("folds", partial(dealing.strata_of_rows, by_class))
            dealt = dealing.deal(strata, count, seed)
        return self._with(replace(self.left_out, kind="folds", n_folds=count), dealt, "fold")

    def _check_training_sets(self, request: Request) -> None:
        count, is_forward = self.n_refits, self.left_out.kind == "future"
        totals = self.table.reduce_rows("check", partial(_tally_folds, count))
        trained = np.cumsum(totals["first"], axis=1)[:, :count]
        trained -= 0 if is_forward else totals["held"][:, 1:]
        for counts, lack in zip(trained, _lacks(request), strict=True):
            if lack and not counts.all():
                remedy = "Gather more data, or use smaller groups."
                if is_forward:
                    remedy = "Ask for fewer folds or a shorter gap, so that it is longer."
                elif not self.groups:
                    remedy = "There is only one such row: gather more data."
                piece = f"{self.left_out.piece} {np.argmin(counts)}"
                raise InputError(f"The training set of {piece} has {lack}. {remedy}")

    def check_classes(self, responses: Responses) -> DacvWarning | None:
        """A class that some training set lacks. One of a single row has had its warning."""
        left_out, labels = self.left_out, responses.labels
        if labels is None or left_out.kind == "rows":
            return None
        key = {"groups": "unit", "folds": "fold", "future": "since"}[left_out.kind]
        least, greatest = self.table.reduce_rows("check", partial(_extents, key, len(labels)))[
            "ends"
        ].value
        is_lacked = -least > 0 if key == "since" else -least == greatest
        if not (lacked := [labels[index] for index in np.flatnonzero(is_lacked)]):
            return None
        return DacvWarning(
            f"The training set of some {left_out.piece} has no row of the "
            f"class{'es' * (len(lacked) > 1)} "
            f"{shown(lacked)}. A refit gives such a class the probability of one row in N, so the "
            "losses of its rows mean little. Merge rare classes, or remove their rows."
        )

    def refitting_large_groups(self, reader: Engine, route: Route, is_quadratic: bool) -> Self:
        """With a `fold` for each group that a Newton step does not suit."""
        if self.groups is None or self.left_out.kind != "groups":
            return self
        if not route.largest_group and self.groups.count > _FEW_GROUPS:
            raise InputError(
                f"With l1_ratio, every group that is left out takes a refit, and there are "
                f"{self.groups.count:,}. Add folds= (--folds), such as 10, to leave out whole "
                f"groups a fold at a time. Up to {_FEW_GROUPS} groups need no folds."
            )
        plan, (n_rows, row_bytes) = reader.plan, (reader.data.X.shape[0], reader.data.X.row_bytes)
        most = max(
            plan.band_rows, int(plan.operand_memory / 8 / (row_bytes + route.group_row_bytes()))
        )
        most = n_rows if route.works_on_rows else min(most, route.largest_group)
        if route.is_sketched or not is_quadratic:  # or else the step is exact
            is_few = self.groups.count <= _FEW_GROUPS
            most = 0 if is_few else min(most, max(n_rows // _FEW_GROUPS, _SMALL_GROUP))
        if not len(ids := self.groups.larger_than(most)):
            return self
        n_groups = self.groups.weighted
        n_exact = n_groups if len(ids) == self.groups.count else min(len(ids), n_groups - 1)
        return replace(
            self,
            left_out=replace(self.left_out, n_exact=n_exact),
            table=self.table.map("groups", partial(_number_refits, ids)),
            n_refits=len(ids),
        )

    def holdout(self, engine: Engine, needs_steps: bool) -> Holdout:
        """For an engine that has these responses, whatever its parts."""
        left_out = self.left_out
        key = {"rows": "row", "groups": "unit"}.get(left_out.kind, "fold")
        is_forward, has_units = left_out.kind == "future", left_out.n_draws is not None
        holdout = Holdout(self.n_refits, is_forward, has_units, key=key)
        if self.groups is None or left_out.is_exact or not needs_steps:
            return holdout
        sizes = self.table.map_rows("groups", _refitted_rows_alone, self.groups.table)
        keys = engine.responses.map("groups", _refitted_rows_alone)
        return replace(holdout, grouping=engine.regroup(membership.even_starts(sizes), keys))

    def with_columns(self, columns: Table, dropped: Table | None) -> Table:
        """A result's values, with those that say what each row was left out with."""
        names = ("fold",) * bool(self.left_out.n_folds) + ("unit",) * bool(self.left_out.n_draws)
        if not names:
            return columns
        columns = columns.map("collect", partial(_joined, names), self.table)
        if dropped:
            columns = columns.map("collect", partial(_unplaced, names), dropped)
        return columns.map("collect", _labelled, self.labelled) if self.labelled else columns


def _extents(key: str, count: int, rows: Columns) -> Totals:
    """For each class: minus the least value of a column, and the greatest."""
    ends, at = np.full((2, count), -np.inf), rows["weight"] > 0
    for end, sign in zip(ends, (-1, 1), strict=True):
        np.maximum.at(end, rows["y"][at].astype(int), sign * rows[key][at])
    return {"ends": Maximum(ends)}


def _count_scored(rows: Columns) -> Totals:
    return {"scored": int(np.count_nonzero(rows["fold"] >= 0))}


def _unplaced(names: tuple[str, ...], columns: Columns, rows: Columns) -> Columns:
    return columns | {name: np.where(rows["dropped"], -1, columns[name]) for name in names}


def _labelled(columns: Columns, raw: Columns) -> Columns:
    return columns | {"group": group_labels(raw)}


def _lacks(request: Request) -> tuple[str, str, str]:
    """What a training set lacks if it has none of each kind of `witnesses`; empty if no matter."""
    model = request.model
    if model.family.name == "logistic":
        return "no rows", "no rows of the positive class", "no rows of the negative class"
    return (
        "no rows",
        "no y above zero"
        * bool(model.family.nu and model.fit_intercept and not model.family.has_classes),
        "",
    )
