"""Sparse factors L·D·Lᴴ of Hermitian matrices, by SuperLU.

By Sylvester's law of inertia, the D of H − εS has a negative element for each level under ε.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from multiply.bands import constants
from multiply.bands.dissection import Front
from shared.base.arrays import Array


class Unstable(ArithmeticError):
    """Without pivoting, a factor may break down or lose its digits."""


class Factor:
    """Only L and D are kept, as dense fronts. SuperLU's own solves take several times as long on many vectors."""

    def __init__(self, matrix: sparse.csr_array, fronts: list[Front]) -> None:
        by_columns = sparse.csc_array((matrix.data.conj(), matrix.indices, matrix.indptr), matrix.shape)
        try:
            lu = splu(by_columns, permc_spec="NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:  # a pivot is exactly zero
            raise Unstable from None
        if (np.diff([lu.perm_r, lu.perm_c]) != 1).any():
            raise Unstable
        lower, self._diagonal = lu.L, lu.U.diagonal().real
        del lu
        self.negative, self._fronts = int((self._diagonal < 0).sum()), fronts
        self._blocks, place = [], np.zeros(matrix.shape[0], np.int64)
        (invert,) = linalg.get_lapack_funcs(("trtri",), (matrix.data,))
        for columns, rows in fronts:
            width, start = columns.stop - columns.start, lower.indptr[columns.start : columns.stop + 1]
            place[columns], place[rows] = np.arange(width), width + np.arange(len(rows))
            block, own = np.zeros((width + len(rows), width), matrix.dtype, "F"), slice(start[0], start[-1])
            block[place[lower.indices[own]], np.arange(width).repeat(np.diff(start))] = lower.data[own]
            block[:width] = invert(block[:width], lower=1, unitdiag=1)[0]
            self._blocks.append((block[:width], block[width:]))

    def solve(self, right: Array) -> Array:
        x, steps = np.array(right, order="C"), list(zip(self._fronts, self._blocks, strict=True))
        for (columns, rows), (inverted, below) in steps:
            x[columns] = inverted @ x[columns]
            x[rows] -= below @ x[columns]
        x = x.conj() / self._diagonal[:, None]  # which spares conjugating L
        for (columns, rows), (inverted, below) in reversed(steps):
            x[columns] = inverted.T @ (x[columns] - below.T @ x[rows])
        return x.conj()


def factorised(matrix: sparse.csr_array, fronts: list[Front], scale: float) -> Factor:
    """Raises `Unstable` unless a solve shows L·D·Lᴴ to be a matrix very near this one."""
    factor = Factor(matrix, fronts)
    right = np.random.default_rng(0).normal(size=(matrix.shape[0], 1)).astype(matrix.dtype)
    x = factor.solve(right)
    if not np.linalg.norm(matrix @ x - right) <= constants.BACKWARD_ERROR * scale * np.linalg.norm(x) < np.inf:
        raise Unstable
    return factor
