"""Try to fool the lasso's steps, with the first rows of each kind of data that is hard."""

import argparse
from collections.abc import Iterator

import numpy as np

from benchmarks.fooling import problems
from benchmarks.fooling.designs import DESIGNS
from benchmarks.lasso.accuracy import Job, report


def jobs(rows: int, n_families: int) -> Iterator[Job]:
    for kind in DESIGNS:
        for family in problems.usual_families(kind)[:n_families]:
            problem = problems.make_problem(kind, family)
            # Rows with the greatest y are among them, or a rare class would be missing.
            order = np.argsort(-problem.y, kind="stable")
            own = np.union1d(np.arange(rows - 5), order[:5])
            options = {k: v[own] if np.ndim(v) else v for k, v in problem.options.items()}
            yield f"{kind}, {family}", problem.X[own], problem.y[own], options


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--rows", type=int, default=100)
    arguments.add_argument("--families", type=int, default=1, help="for each kind, up to 3")
    given = arguments.parse_args()
    report(jobs(given.rows, given.families))
