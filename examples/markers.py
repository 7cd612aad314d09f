"""Go from genotypes to a short list of markers.

    python markers.py

The data is simulated: 600 people with 3,000 markers, of which six affect the trait. It writes
markers.csv and path.png.
"""

import numpy as np
import pandas as pd

import dacv

PEOPLE, MARKERS, CAUSAL = 600, 3000, [140, 730, 1215, 1802, 2301, 2888]


def simulate() -> pd.DataFrame:
    """Markers in runs of five are inherited together, so a neighbour can stand in for a cause."""
    rng = np.random.default_rng(0)
    runs = np.repeat(rng.standard_normal((PEOPLE, MARKERS // 5)), 5, axis=1)
    genotypes = np.digitize(runs + 0.6 * rng.standard_normal(runs.shape), [-0.3, 1.2])
    table = pd.DataFrame(genotypes, columns=[f"snp{at}" for at in range(MARKERS)])
    age = rng.normal(50, 10, PEOPLE)
    trait = genotypes[:, CAUSAL] @ [0.6, -0.5, 0.5, 0.45, -0.45, 0.4] + 0.03 * age
    return table.assign(age=age, trait=trait + rng.standard_normal(PEOPLE))


def main() -> None:
    table = simulate()
    model = {"family": "gaussian", "standardize": True, "penalty_factor": {"age": 0}}
    path = dacv.tune(table, "trait", l1_ratio=1, **model)
    print(path, end="\n\n")
    dacv.plot.path(path).figure.savefig("path.png")

    print("Model a is the lasso, and model b is ridge.")
    print(dacv.compare(path, dacv.tune(table, "trait", **model)), end="\n\n")

    # The best predictor takes in many false markers. The one-standard-error rule drops most.
    short = dacv.loo(table, "trait", l1_ratio=1, lam=path.lam_1se, **model)
    markers = short.coefficients().drop(index="age")
    markers = markers.sort_values("standardized", key=abs, ascending=False)
    markers.to_csv("markers.csv")
    print(markers.round(3))


if __name__ == "__main__":
    main()
