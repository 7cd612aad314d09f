"""Draw the README's picture, from the README's example."""

from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer

import dacv
import dacv.plot

if __name__ == "__main__":
    X, y = load_breast_cancer(return_X_y=True)
    path = dacv.tune(X, y, family="logistic", standardize=True, audit=32)
    figure = Figure((10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    dacv.plot.tuning(path, left)
    dacv.plot.predictions(path, right)
    figure.savefig("docs/images/overview.png", dpi=100)
