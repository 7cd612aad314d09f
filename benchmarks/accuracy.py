"""The sketch's error in the optimism against exact NS, and its passes, on three real cuts."""

import warnings

import numpy as np

import dacv
from benchmarks import datasets, reference
from benchmarks.harness import parser, print_table


def measure(data: datasets.Data, seeds: int) -> dict[str, float]:
    model = {"family": data.family, "lam": data.lam, "fit_intercept": False, "rank": 250}
    whole = [dacv.loo(data.X, data.y, hessian="sketch", seed=s, **model) for s in range(seeds)]
    model["coef"] = whole[0].coef
    given = [dacv.loo(data.X, data.y, hessian="sketch", seed=s, **model) for s in range(seeds)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dacv.DacvWarning)  # it says that it overshoots
        nystrom = dacv.loo(data.X, data.y, hessian="nystrom", **model)
    exact = reference.exact_estimates(data.X, data.y, data.family, data.lam, model["coef"])
    optimism = reference.risk(data.family, exact["ns"], data.y) - whole[0].train_risk

    def errors(results: list[dacv.Result]) -> np.ndarray:
        return np.abs([(result.risk - result.train_risk) / optimism - 1 for result in results])

    return {
        "median error": np.median(errors(whole)),
        "worst error": errors(whole).max(),
        "median error with coef": np.median(errors(given)),
        "nystrom error": errors([nystrom])[0],
        "passes": max(result.passes for result in whole),
        "passes with coef": max(result.passes for result in given),
    }


if __name__ == "__main__":
    folder, rows = parser(__doc__).parse_args().data, []
    for name, make in datasets.CUTS.items():
        data = make(folder)
        found = {k: f"{v:.2%}" if "error" in k else v for k, v in measure(data, seeds=5).items()}
        rows.append({"cut": name, "lam": data.lam} | found)
    print_table(rows)
