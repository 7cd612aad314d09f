"""Find how much of a trait the markers predict, beyond sex and age.

    python genotypes.py

The data is simulated: 800 animals in families of eight, with 500 markers on each of four
chromosomes. The markers that matter all lie on the first.
"""

import numpy as np
import pandas as pd

import dacv

ANIMALS, MARKERS, CHROMOSOMES = 800, 500, 4


def simulate() -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The covariates and the genotypes in one table, the trait, and each animal's family."""
    rng, family = np.random.default_rng(0), np.arange(ANIMALS) // 8
    # Neighbouring markers are inherited together, and siblings share half of what they inherit.
    segments = rng.standard_normal((ANIMALS, CHROMOSOMES * MARKERS // 10))
    segments = np.repeat(segments + rng.standard_normal(segments.shape)[family], 10, axis=1)
    genotypes = np.digitize(segments + 0.5 * rng.standard_normal(segments.shape), [-0.5, 1.5])
    names = [f"chr{1 + at // MARKERS}_{at % MARKERS}" for at in range(genotypes.shape[1])]
    covariates = pd.DataFrame(
        {"male": rng.integers(0, 2, ANIMALS), "age": rng.normal(60, 5, ANIMALS)}
    )
    trait = genotypes[:, :MARKERS] @ rng.normal(0, 0.04, MARKERS) + rng.normal(0, 0.7, ANIMALS)
    trait += 0.8 * covariates["male"].to_numpy() + 0.06 * covariates["age"].to_numpy()
    return covariates.join(pd.DataFrame(genotypes, columns=names)), trait, family


def main() -> None:
    table, trait, family = simulate()
    # Whole families are left out, or an animal would be predicted from its siblings. The covariates
    # have no penalty: among thousands of markers, one would shrink them to nearly nothing.
    model = {"family": "gaussian", "groups": family, "penalty_factor": {"male": 0, "age": 0}}
    shared = dacv.tune(table, trait, **model)
    print(shared.best, end="\n\n")
    print(shared.coefficients().loc[["male", "age"], "coef"].round(3).to_string(), end="\n\n")

    chromosome = [name.partition("_")[0] if "_" in name else "covariates" for name in table]
    apart = dacv.tune(table, trait, blocks=chromosome, **model)
    print(apart.terms()[["columns", "effective_df"]].round(1), end="\n\n")
    print("Model a has a penalty for each chromosome, and model b one for all.")
    print(dacv.compare(apart, shared))


if __name__ == "__main__":
    main()
