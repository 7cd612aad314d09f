"""The runs as a table, and one run in words."""

import numpy as np

from benchmarks.fooling.trials import Estimate, Run
from benchmarks.harness import print_table

_NOTE = """\
covered: within 3 sketch_errors plus a twentieth of risk_se of exact NS (wanted: 97%).
silently wrong: over a whole risk_se from exact NS with no warning (wanted: 0).
excess: exact NS at the chosen penalty over the best of those tried, in risk_se (wanted: 0.2).
risk_se is the lesser of the run's and the exact one. Passes are medians."""


def _share(flags: list[bool]) -> str:
    return f"{np.mean(flags):.1%}" if flags else ""


def _passes(runs: list[Run]) -> str:
    counts = [run.passes for run in runs if run.estimate]
    return f"{np.median(counts):.0f}" if counts else ""


def _row(name: str, runs: list[Run]) -> dict[str, object]:
    tuned = [run for run in runs if run.excess is not None]
    return {
        "data": name,
        "runs": len(runs),
        "covered": _share([run.is_covered for run in runs]),
        "silently wrong": sum(run.is_silently_wrong for run in runs),
        "warned": _share([bool(run.warnings) for run in runs if run.estimate]),
        "raised": sum(run.estimate is None for run in runs),
        "passes, given": _passes([run for run in runs if run.lam is not None]),
        "tunings": len(tuned),
        "passes, tuned": _passes(tuned),
        "excess within 0.2": _share([not run.chose_badly for run in tuned]),
        "worst excess": f"{np.max([run.excess for run in tuned]):.2g}" if tuned else "",
        "curve covered": _share([point.is_covered for run in tuned for point in run.curve]),
    }


def print_report(runs: list[Run]) -> None:
    kinds = dict.fromkeys(run.kind for run in runs)
    rows = [_row(kind, [run for run in runs if run.kind == kind]) for kind in kinds]
    print_table([*rows, _row("all", runs)])
    print(_NOTE)


def faults(run: Run) -> list[str]:
    found = {
        "raised" if run.estimate is None else "not covered": not run.is_covered,
        "SILENTLY WRONG": run.is_silently_wrong,
        f"excess of {run.excess or 0:.2g}": run.chose_badly,
        "curve not covered": not all(point.is_covered for point in run.curve),
    }
    return [fault for fault, applies in found.items() if applies]


def _in_words(point: Estimate) -> str:
    return (
        f"lam {point.lam:g}: {point.risk:.5g} against {point.exact.risk:.5g}, off by "
        f"{point.gap:.2g}; sketch_error {point.sketch_error:.2g}, risk_se {point.unit:.2g}"
    )


def describe(run: Run) -> str:
    """Starts with the flag that repeats the run."""
    lam = "tuned" if run.lam is None else repr(run.lam)
    lines = [
        f"--rerun {run.kind} {run.family} {lam} {run.seed}  # {', '.join(faults(run)) or 'ok'}"
    ]
    if run.estimate:
        lines.append(f"{_in_words(run.estimate)}, {run.passes} passes")
    lines += [f"on the curve, {_in_words(point)}" for point in run.curve if not point.is_covered]
    return "\n    ".join([*lines, *run.warnings])
