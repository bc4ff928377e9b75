"""Forward and backward predictors of a block-Toeplitz matrix in `O(n log^2 n)`, by divide and conquer.

One step of Schur's recursion multiplies the pair of predictors, and the pair of their residual series, by
`[[I, -K_b], [-K_f, I]] diag(I, z)`. The next s steps depend on only s terms of the residuals, so half of the steps
can be run on half of the data and applied to the rest as one matrix polynomial, through the FFT.
"""

import numpy as np
from scipy import fft

from ..support.inputs import Array
from .jit import compiled

_LEAF_STEPS = 128
_FORWARD, _BACKWARD = range(2)  # the first axis of the errors and of the gains


def predictors(column: Array) -> tuple[Array, Array]:
    """For the first block column `(M, M, n)`: lower-triangular Toeplitz factors A and B with `T^-1 = A A' - B B'`.

    Both are given by their own first block columns (the Gohberg-Heinig formula). Raises `LinAlgError` unless the
    matrix is positive definite.
    """
    channels, _, blocks = column.shape
    lags = column.transpose(2, 0, 1)
    errors = np.stack([lags[0], lags[0]])
    steps = _run(np.concatenate([lags[1:], lags[:-1]], axis=-1), errors)
    pair = steps[:, :channels].copy()
    pair[1:] += steps[: blocks - 1, channels:]
    forward, backward = np.linalg.inv(np.linalg.cholesky(errors)).transpose(0, 2, 1)
    return (pair[..., :channels] @ forward).transpose(1, 2, 0), (pair[..., channels:] @ backward).transpose(1, 2, 0)


def _run(residuals: Array, errors: Array) -> Array:
    """The product `(s + 1, 2M, 2M)` of the steps on `(s, M, 2M)` residuals. Updates the error matrices in place."""
    steps = len(residuals)
    if steps <= _LEAF_STEPS:
        product, definite = _leaf(residuals.transpose(2, 0, 1).copy(), errors)
        if not definite:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return product.transpose(1, 2, 0)
    half = steps // 2
    size = fft.next_fast_len(steps + 1, real=True)
    first = fft.rfft(_run(residuals[:half], errors), size, axis=0)
    advanced = fft.irfft(fft.rfft(residuals, size, axis=0) @ first, size, axis=0)[half:steps]
    return fft.irfft(first @ fft.rfft(_run(advanced, errors), size, axis=0), size, axis=0)[: steps + 1]


@compiled
def _leaf(residuals: Array, errors: Array) -> tuple[Array, bool]:
    """Step by step. Arrays are `(column, time, row)`, so that a delay is an offset and the loops are contiguous."""
    width, steps, channels = residuals.shape
    series = residuals.reshape(width, steps * channels)
    product = np.zeros((width, (steps + 1) * width))
    for column in range(width):
        product[column, column + (steps * width if column >= channels else 0)] = 1.0
    gains = np.empty((2, channels, channels))
    scratch = np.empty((channels, (steps + 1) * width))
    factor = np.empty((channels, channels))
    for step in range(steps):
        now = step * channels
        for row in range(channels):
            for column in range(channels):
                gains[_FORWARD, row, column] = gains[_BACKWARD, column, row] = series[column, now + row]
        definite = _solve_in_place(errors[_BACKWARD], gains[_FORWARD], factor)
        if not (definite and _solve_in_place(errors[_FORWARD], gains[_BACKWARD], factor)):
            return product.reshape(width, steps + 1, width), False
        for row in range(channels):
            for column in range(channels):
                for inner in range(channels):
                    errors[_FORWARD, row, column] -= series[row, now + inner] * gains[_FORWARD, inner, column]
                    errors[_BACKWARD, row, column] -= series[inner, now + row] * gains[_BACKWARD, inner, column]
        _mix(series, now, 0, (steps - step) * channels, gains, scratch)
        _mix(product, 0, (steps - step) * width, (step + 1) * width, gains, scratch)
    return product.reshape(width, steps + 1, width), True


@compiled
def _mix(pair: Array, left_start: int, right_start: int, count: int, gains: Array, scratch: Array) -> None:
    """`left, right = left - right K_f, right - left K_b` on `count` entries of each half's columns."""
    channels = len(scratch)
    for column in range(channels):
        left = pair[column, left_start : left_start + count]
        saved = scratch[column]
        for index in range(count):
            saved[index] = left[index]
        for inner in range(channels):
            _subtract(left, pair[channels + inner, right_start : right_start + count], gains[_FORWARD, inner, column])
    for column in range(channels):
        right = pair[channels + column, right_start : right_start + count]
        for inner in range(channels):
            _subtract(right, scratch[inner], gains[_BACKWARD, inner, column])


@compiled
def _subtract(target: Array, source: Array, gain: float) -> None:
    for index in range(len(target)):
        target[index] -= gain * source[index]


@compiled
def _solve_in_place(matrix: Array, target: Array, factor: Array) -> bool:
    """Gauss-Jordan on a small symmetric matrix; false unless it is positive definite."""
    size = len(matrix)
    for row in range(size):
        for column in range(size):
            factor[row, column] = matrix[row, column]
    for pivot in range(size):
        if not factor[pivot, pivot] > 1e-14 * abs(matrix[pivot, pivot]):
            return False
        for row in range(size):
            if row != pivot:
                ratio = factor[row, pivot] / factor[pivot, pivot]
                for column in range(size):
                    factor[row, column] -= ratio * factor[pivot, column]
                    target[row, column] -= ratio * target[pivot, column]
    for row in range(size):
        for column in range(size):
            target[row, column] /= factor[row, row]
    return True
