"""From embeddings to a tuned classifier, and the labels that deserve a second look.

    python embeddings.py embeddings.npz

The file holds a row of `X` and a label in `y` for each item. Without it, the script simulates
embeddings and swaps some of their labels.
"""

import sys

import numpy as np

import dacv

INTENTS = np.array(["balance", "card", "fees", "fraud", "loan", "pin", "refund", "transfer"])


def simulated_embeddings() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors, their labels, and the rows whose labels are wrong."""
    rng = np.random.default_rng(0)
    intent = rng.integers(len(INTENTS), size=1500)
    X = 0.7 * rng.standard_normal((len(INTENTS), 48))[intent] + rng.standard_normal((1500, 48))
    swapped = rng.choice(1500, 30, replace=False)
    intent[swapped] += rng.integers(1, len(INTENTS), size=30)
    return X / np.linalg.norm(X, axis=1, keepdims=True), INTENTS[intent % len(INTENTS)], swapped


if __name__ == "__main__":
    if len(sys.argv) > 1:
        with np.load(sys.argv[1]) as file:
            X, labels, swapped = file["X"], file["y"], None
    else:
        X, labels, swapped = simulated_embeddings()

    result = dacv.tune(X, labels, family="multinomial", audit="auto").best
    print(result, end="\n\n")

    # Each row's probabilities are from the model without it, which cannot have learnt its label.
    suspects = result.suspect_labels(10)
    print(suspects.round(2).to_string())
    if swapped is not None:
        print(f"{suspects.index.isin(swapped).sum()} of these suspects had been swapped.")

    # The classifier itself is fitted to all the rows, and takes any new embeddings.
    print("\nIts first predictions:", *result.model.predict_label(X[:3]))
