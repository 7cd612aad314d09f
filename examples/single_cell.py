"""Measure how well expression identifies one cell type, and find cells that look mislabelled.

    python single_cell.py cells.h5ad bulk_labels Dendritic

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
    kind = rng.integers(3, size=600)
    rates = np.exp(rng.normal(-1.5, 1, 1500) + rng.normal(0, 0.15, (3, 1500)))
    X = sp.csr_matrix(np.log1p(rng.poisson(rates[kind])))
    labels = pd.Categorical.from_codes(kind, ["B cell", "T cell", "Monocyte"])
    return anndata.AnnData(X, pd.DataFrame({"cell_type": labels}, [f"cell{i}" for i in range(600)]))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        path, column, cell_type = sys.argv[1:]
        cells = anndata.read_h5ad(path, backed="r")  # X stays on disk
    else:
        cells, column, cell_type = simulated_cells(), "cell_type", "T cell"

    # Cells from one donor are alike, so this is the risk for new cells, not for a new donor.
    result = dacv.tune(cells, column, family="logistic", positive=cell_type, audit="auto").best
    print(result, end="\n\n")
    print(f"AUC {result.metric('auc').value:.3f}. The cells that least resemble their label:")
    worst = result.worst_rows(5)
    print(cells.obs.iloc[worst["row"]][[column]].assign(probability=worst["prediction_loo"]))
