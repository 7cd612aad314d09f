"""The least of a convex quadratic plus an L1 term, by Cholesky steps on the active columns."""

import numpy as np
import scipy.linalg

from dacv._math.types import Array

#: Of the diagonal: what is added so that duplicate columns have a factor. It only damps the steps.
_DAMPING = 1e-11
#: A gradient must pass its threshold by this share for its column to enter.
SLACK = 1e-9
#: So many columns may enter in one round, or half as many as are active.
_LEAST_ENTERING = 32
_MOST_ROUNDS = 100
#: Columns of the inverse are found this many at a time.
_BATCH = 128


class Quadratic:
    """The matrix `gram + diag(ridge) - outer(less, less)`, which remembers its last factor."""

    def __init__(self, gram: Array, ridge: Array, less: Array | None = None) -> None:
        self._gram, self._ridge, self._less = gram, ridge, less
        self.diagonal = np.diag(gram) + ridge
        self._face, self._upper = np.zeros(0, int), np.zeros((0, 0))

    def times(self, vector: Array) -> Array:
        product: Array = self._gram @ vector + self._ridge * vector
        return product if self._less is None else product - self._less * (self._less @ vector)

    def solve(self, face: Array, vectors: Array) -> Array:
        """With the block of these columns."""
        if not np.array_equal(face, self._face):
            self._face, self._upper = face, self._factor(face)
        return np.asarray(scipy.linalg.lapack.dpotrs(self._upper, vectors)[0])

    def _factor(self, face: Array) -> Array:
        diagonal = np.maximum(self.diagonal[face], np.finfo(float).tiny)
        for damping in _DAMPING * 100.0 ** np.arange(6):
            block = self._gram.take(face, 0).take(face, 1).T
            np.fill_diagonal(block, diagonal * (1 + damping))
            if self._less is not None:
                block = scipy.linalg.blas.dsyr(-1.0, self._less[face], a=block, overwrite_a=True)
            upper, failed = scipy.linalg.lapack.dpotrf(block, clean=False, overwrite_a=True)
            if not failed:
                break
        return np.asarray(upper)


def _least_on_face(
    matrix: Quadratic, face: Array, start: Array, signs: Array, pull: Array
) -> Array:
    """Go straight towards the least, and hold at zero each column that would change its sign."""
    here, step = start.copy(), matrix.solve(face, pull[:, None])[:, 0]
    held, count, known = np.empty((_BATCH, len(face))), 0, dict[int, Array]()
    is_bound = signs != 0
    while True:
        falls = is_bound & (signs * step < 0)
        shares = np.divide(-here, step, out=np.full(len(face), np.inf), where=falls)
        if not shares[first := int(shares.argmin())] < 1:
            return np.asarray(np.where(is_bound | (signs == 0), here + step, 0.0))
        if first not in known:
            soon = np.argsort(shares, kind="stable")[: np.count_nonzero(shares < 1)]
            soon = soon[~np.isin(soon, list(known))][:_BATCH]
            axes = np.zeros((len(face), len(soon)), order="F")
            axes[soon, np.arange(len(soon))] = 1.0
            known |= dict(zip(soon.tolist(), matrix.solve(face, axes).T, strict=True))
        # Holding a column changes the inverse by rank one.
        column = known[first] - held[:count, first] @ held[:count]
        pivot, share = max(column[first], 1e-14 * known[first][first]), max(shares[first], 0.0)
        here += share * step
        step *= 1 - share
        step -= column * (step[first] / pivot)
        if count == len(held):
            held = np.vstack([held, np.empty(held.shape)])
        held[count], count, is_bound[first] = column / np.sqrt(pivot), count + 1, False


def least(matrix: Quadratic, pull: Array, start: Array, thresholds: Array, enough: float) -> Array:
    """From `start`, where the smooth part's negative gradient is `pull`. Its zeros are exact.

    It stops early after a round that gains under the share `enough` of all the gain so far.
    """
    here, gained = start, 0.0
    for number in range(_MOST_ROUNDS):
        is_in = (here != 0) | (thresholds == 0)
        excess = (np.abs(pull) - thresholds * (1 + SLACK)) / np.sqrt(matrix.diagonal)
        entering = np.flatnonzero(~is_in & (excess > 0))
        if not len(entering) and (number or not is_in.any()):
            break
        most = max(_LEAST_ENTERING, np.count_nonzero(is_in) // 2)
        is_in[entering[np.argsort(-excess[entering], kind="stable")[:most]]] = True
        face, there = np.flatnonzero(is_in), np.zeros(len(here))
        signs = (np.sign(np.where(here != 0, here, pull)) * (thresholds > 0))[face]
        there[face] = _least_on_face(
            matrix, face, here[face], signs, pull[face] - signs * thresholds[face]
        )
        step = there - here
        image = matrix.times(step)
        gain = step @ (pull - image / 2) - thresholds @ (np.abs(there) - np.abs(here))
        here, pull, gained = there, pull - image, gained + gain
        if number and not gain > enough * gained:
            break
    return here
