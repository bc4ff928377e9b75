"""Symmetric block-Toeplitz matrices, held by their first block column."""

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from ..support.inputs import Array
from .correlation import cross_spectra
from .schur import predictors

_RESIDUAL = 1e-13
_MAX_ITERATIONS = 200
_MAX_LANCZOS_STEPS = 300


class BlockToeplitz:
    """The matrix with entries `column[k, l, m - n]`, acting on `(M, n)` arrays through the FFT.

    Args:
        column: `(M, M, n)`; the blocks above the diagonal are the transposes.
    """

    def __init__(self, column: Array) -> None:
        self.column = column
        self.channels, _, self.blocks = column.shape
        self._size = fft.next_fast_len(2 * self.blocks, real=True)
        self._spectra = cross_spectra(column, self._size)

    def __matmul__(self, vector: Array) -> Array:
        return self._filter(self._spectra, vector)

    def largest_eigenvalue(self) -> float:
        """Lanczos' iteration, until the estimate stops changing in the thirteenth digit."""
        vector = np.random.default_rng(0).standard_normal((self.channels, self.blocks))
        vector /= np.sqrt(_dot(vector, vector))
        previous = np.zeros_like(vector)
        coupling = estimate = 0.0
        diagonal: list[float] = []
        couplings: list[float] = []
        for step in range(_MAX_LANCZOS_STEPS):
            product = self @ vector - coupling * previous
            diagonal.append(_dot(product, vector))
            product -= diagonal[-1] * vector
            coupling = float(np.sqrt(_dot(product, product)))
            values = np.array(diagonal)
            vectors = np.ones((1, 1))
            if step:  # older SciPy refuses a matrix of one entry
                values, vectors = linalg.eigh_tridiagonal(diagonal, couplings, select="i", select_range=(step, step))
            change = values[0] - estimate
            estimate = float(values[0])
            residual = coupling * abs(vectors[-1, 0])
            if residual <= 1e-13 * estimate or (residual <= 1e-6 * estimate and change <= 1e-13 * estimate):
                break
            couplings.append(coupling)
            previous = vector
            vector = product / coupling
        return estimate

    def inverse(self) -> Callable[[Array], Array]:
        """The inverse from Schur's recursion, as a function of `(M, n)` arrays."""
        forward, backward = (fft.rfft(factor, self._size) for factor in predictors(self.column))
        forward_back = forward.conj().swapaxes(0, 1)
        backward_back = backward.conj().swapaxes(0, 1)

        def invert(vector: Array) -> Array:
            positive = self._filter(forward, self._filter(forward_back, vector))
            return positive - self._filter(backward, self._filter(backward_back, vector))

        return invert

    def solve(self, target: Array) -> Array:
        """Solve for a positive definite matrix; raises `LinAlgError` for any other.

        Conjugate gradients, preconditioned by the inverse from Schur's recursion. That inverse is exact but for
        rounding, so two or three steps remove what the fast recursion loses on an ill-conditioned matrix.
        """
        invert = self.inverse()
        solution = np.zeros_like(target)
        residual = target.copy()
        direction = invert(residual)
        energy = _dot(residual, direction)
        goal = _RESIDUAL**2 * abs(energy)
        for _ in range(_MAX_ITERATIONS):
            if abs(energy) <= goal:
                return solution
            product = self @ direction
            curvature = _dot(direction, product)
            if not curvature > 0:
                break
            solution += energy / curvature * direction
            residual -= energy / curvature * product
            preconditioned = invert(residual)
            before = energy
            energy = _dot(residual, preconditioned)
            direction = preconditioned + energy / before * direction
        raise np.linalg.LinAlgError("the matrix is singular to working precision")

    def _filter(self, spectra: Array, vector: Array) -> Array:
        mixed = np.einsum("klf,lf->kf", spectra, fft.rfft(vector, self._size))
        return fft.irfft(mixed, self._size)[:, : self.blocks]


def _dot(left: Array, right: Array) -> float:
    # Not BLAS: waking its threads costs more than a sum this short.
    return float(np.einsum("kn,kn->", left, right))
