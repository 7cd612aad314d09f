"""The measurements, as Markdown."""

from pathlib import Path

from benchmarks.harness import print_table
from benchmarks.speed.lineup import Comparison
from benchmarks.speed.measuring import QUICK_SECONDS, SLOW_SECONDS, Measurement

#: By workload and label.
Results = dict[tuple[str, str], Measurement]

_NOTE = f"""\
Ratio is the peer's seconds over dacv's: above 1, dacv is quicker. Each figure is a median over
the runs, given as dacv's / the peer's: 5 if the first took under {QUICK_SECONDS} s, 3 if under \
{SLOW_SECONDS} s, or else 1.
Error is the distance from the exact Newton-step risk as a share of the optimism, where that risk
is known and is what the call estimates. One fit is the first pass and the passes of the fit to
all the rows; for `tune`, of all its fits. Risk is each side's own cross-validated loss; folds
train on fewer rows, which raises theirs.
"""


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def in_words(found: Measurement, scratch: Path) -> str:
    styles = {"passes": ".0f", "lam": ".3g", "risk": ".5g", "folds' risk": ".5g"}
    cells = {name: _cell(found.median(name), style) for name, style in styles.items()}
    cells |= {"error": _cell(found.error(scratch), ".2%"), "peak GB": f"{found.peak / 1e9:.1f}"}
    facts = ", ".join(f"{name} {cell}" for name, cell in cells.items() if cell)
    return f"{found.median('seconds'):.3g} s (median of {len(found.runs)}), {facts}"


def _risk(found: Measurement | None) -> str:
    return _cell(found and (found.median("risk") or found.median("folds' risk")), ".5g")


def _row(row: Comparison, results: Results, scratch: Path) -> dict[str, object]:
    ours, peer = (results.get((row.workload, label)) for label in (row.ours, row.peer))
    mine, theirs = ours and ours.median(row.part or "seconds"), peer and peer.median("seconds")
    whole = None if row.part else ours
    return {
        "workload": row.workload,
        "dacv's call": f"{row.ours}: a {row.part}" if row.part else row.ours,
        "peer": row.peer,
        "dacv seconds": _cell(mine, ".3g"),
        "peer seconds": _cell(theirs, ".3g"),
        "ratio": f"{theirs / mine:.3g}×" if mine and theirs else "",
        "passes": _cell(whole and whole.median("passes"), ".0f"),
        "of them, one fit": _cell(whole and whole.median("fit's passes"), ".0f"),
        "dacv's error": _cell(whole and whole.error(scratch), ".2%"),
        "peer's error": _cell(peer and peer.error(scratch), ".2%"),
        "dacv's risk": _risk(whole),
        "peer's risk": _risk(peer),
        "runs": " / ".join(str(len(side.runs) if side else 0) for side in (ours, peer)),
    }


def print_comparisons(rows: list[Comparison], results: Results, scratch: Path) -> None:
    print_table(
        [_row(row, results, scratch) for row in rows if (row.workload, row.ours) in results]
    )
    print(_NOTE)


def print_profiles(results: Results) -> None:
    """Seconds in the passes of each phase, and on the driver between them."""
    names = (name for found in results.values() for run in found.runs for name in run)
    phases = sorted(dict.fromkeys(names), key=lambda name: name == "in the driver")
    print_table(
        [
            {"workload": workload, "dacv's call": label}
            | {name[3:]: _cell(found.median(name), ".2f") for name in phases if name[:3] == "in "}
            for (workload, label), found in results.items()
            if found.median("in the driver") is not None
        ]
    )
