"""Measure how well expression tells cell types apart, and find cells that look mislabelled.

    python single_cell.py cells.h5ad bulk_labels

Without arguments it simulates a small data set.
"""

import sys

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp

import dacv


def simulated_cells() -> anndata.AnnData:
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=240)
    rates = np.exp(rng.normal(-1.5, 1, 1500) + rng.normal(0, 0.2, (3, 1500)))
    X = sp.csr_matrix(np.log1p(rng.poisson(rates[kind])))
    labels = pd.Categorical.from_codes(kind, ["B cell", "T cell", "Monocyte"])
    return anndata.AnnData(X, pd.DataFrame({"cell_type": labels}, [f"cell{i}" for i in range(240)]))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        path, column = sys.argv[1:]
        cells = anndata.read_h5ad(path, backed="r")  # X stays on disk
    else:
        cells, column = simulated_cells(), "cell_type"

    # Cells from one donor are alike, so this is the risk for new cells, not for a new donor.
    result = dacv.tune(cells, column, family="multinomial", audit="auto").best
    print(result, end="\n\n")
    print("Recall by cell type:")
    print(pd.Series(result.metric("recall").value, result.classes).round(2).to_string())

    print("\nThe cells that least resemble their label:")
    rows = result.label_issues(5)
    likeliest = result.classes[result.prediction_loo[rows].compute().argmax(axis=1)]
    print(cells.obs.iloc[rows][[column]].assign(likeliest=likeliest))
