"""Whether two results answer the same question, and how their rows are paired."""

from dacv._data.names import listed
from dacv._errors import DacvWarning, InputError, warn
from dacv._results.scoring.metrics import MetricName
from dacv._results.scoring.pairing import have_names, have_same_names, have_shuffled_names
from dacv._results.values.left_out import LeftOut
from dacv._results.values.result import ResultValues


def check_comparable(a: ResultValues, b: ResultValues, metric: MetricName) -> bool:
    """Refuse results that answer different questions, and tell whether names pair their rows."""
    _check_classes(a, b)
    is_by_name = _is_paired_by_name(a, b)
    _check_left_out(a._left_out, b._left_out, is_by_name)
    if a._family != b._family and metric in ("loss", "deviance"):
        kinds = f"{a.family} and {b.family}" if a.family != b.family else "differently shaped"
        raise InputError(
            f"The {kinds} models measure loss differently. Choose a common "
            'measure, such as metric="squared_error" (--metric).'
        )
    return is_by_name


def _is_paired_by_name(a: ResultValues, b: ResultValues) -> bool:
    """Or else by position."""
    if (a.n_rows, a._record.response_checksum) == (b.n_rows, b._record.response_checksum):
        if a._is_indexed and b._is_indexed:
            return not have_same_names(a, b)
        if have_shuffled_names(a, b):  # rows that are sorted by class have the same y in any order
            warn(
                DacvWarning(
                    "The results have the same names for their rows in different orders, and are "
                    "paired by position, so the standard error may be wrong. To pair them by "
                    "name, compute both with row_id= (--row-id)."
                )
            )
        return False
    if have_names(a, b):
        return True
    cause = f"{a.n_rows:,} and {b.n_rows:,} rows" if a.n_rows != b.n_rows else "different responses"
    raise InputError(
        f"The results have {cause}, so they cannot be paired. Compute both on the same rows, in "
        "the same order, with the same y, positive class, weights and dropped rows; or name the "
        "rows of both with row_id= (--row-id), to pair those that they share."
    )


def _check_classes(a: ResultValues, b: ResultValues) -> None:
    ours, theirs = a._record.classes, b._record.classes
    if (ours is None) != (theirs is None):
        raise InputError(
            f"The {a.family} and {b.family} models predict different things, so they cannot be "
            "paired. Fit both with the same family."
        )
    if ours and theirs and ours != theirs:
        odd = [label for label in (*ours, *theirs) if (label in ours) != (label in theirs)]
        raise InputError(
            f"The results have different classes: only one of them has {listed(odd, 4)}. "
            "Compute both with the same labels."
        )


def _check_left_out(a: LeftOut, b: LeftOut, is_by_name: bool) -> None:
    """Other rows are dealt into other folds, which still ask the same question."""
    if not (a.is_alike(b) if is_by_name else a.is_same(b)):
        cause = f"a left out {a}, and b left out {b}"
        if str(a) == str(b):
            cause = f"each left out {a}, but not the same ones"
        raise InputError(
            f"The results answer different questions: {cause}. "
            "Compute both with the same groups, time, folds, gap and seed."
        )
