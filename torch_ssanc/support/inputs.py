"""Checks and conversions for the numbers and arrays that callers hand in."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from ..errors import InputError

Array: TypeAlias = NDArray[Any]
ArrayLike: TypeAlias = Array | torch.Tensor | list[Any] | tuple[Any, ...]


def as_array(values: ArrayLike, name: str, axes: tuple[str, ...] | None = None, *, empty: bool = False) -> Array:
    """Return a finite, contiguous float64 array, with one dimension per name in `axes` if those are given."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = values.resolve_conj().numpy() if values.is_complex() else values.double().numpy()
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, got {array.dtype}")
    if axes is not None and array.ndim != len(axes):
        raise InputError(f"{name} must have shape ({', '.join(axes)}), got {array.shape}")
    if array.size == 0 and not empty:
        raise InputError(f"{name} is empty: its shape is {array.shape}")
    if not np.isfinite(array).all():
        where = tuple(int(index) for index in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{name} holds NaN or infinity, first at index {where}")
    return np.ascontiguousarray(array, dtype=np.float64)


def tensor_like(values: Array, like: torch.Tensor) -> torch.Tensor:
    """In the precision of the real tensor `like`, and on its device."""
    dtype = like.dtype.to_complex() if np.iscomplexobj(values) else like.dtype
    return torch.from_numpy(np.require(values, requirements=["C", "W"])).to(dtype).to(like.device)


def as_paths(paths: ArrayLike, name: str = "paths") -> Array:
    """Return `(J, L_g)` from one path or many."""
    array = as_array(paths, name)
    if array.ndim > 2:
        raise InputError(f"{name} must have shape (paths, taps) or (taps,), got {array.shape}")
    return np.atleast_2d(array)


def as_path(path: ArrayLike, name: str = "path") -> Array:
    """Return `(L_g,)` from exactly one path."""
    array = as_paths(path, name)
    if len(array) != 1:
        raise InputError(f"{name} must be one response of shape (taps,), got {array.shape}")
    return array[0]


def path_weights(weights: ArrayLike | None, count: int) -> Array:
    """Return `(count,)` weights that sum to one."""
    if weights is None:
        return np.full(count, 1 / count)
    array = as_array(weights, "weights", ("paths",))
    if len(array) != count:
        raise InputError(f"there are {len(array)} weights for {count} paths")
    if array.min() < 0 or array.sum() == 0:
        raise InputError("weights must be at least 0, and not all 0")
    return array / array.sum()


def fit_length(values: Array, length: int) -> Array:
    """Cut or zero-pad the last axis to `length`."""
    result = np.zeros((*values.shape[:-1], length), dtype=values.dtype)
    result[..., : values.shape[-1]] = values[..., :length]
    return result


def join_rows(*groups: Array | None) -> Array:
    """Concatenate along the first axis, zero-padding the last axis to the longest."""
    present = [group for group in groups if group is not None]
    length = max(group.shape[-1] for group in present)
    return np.concatenate([fit_length(group, length) for group in present])


def whole(value: Any, name: str, minimum: int = 0) -> int:
    """Return `value` as an int, refusing fractions and anything under `minimum`."""
    if not _is_finite_number(value) or value != int(value) or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def finite(value: Any, name: str) -> float:
    if not _is_finite_number(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def non_negative(value: Any, name: str) -> float:
    if not _is_finite_number(value) or value < 0:
        raise InputError(f"{name} must be a finite number of at least 0, got {value!r}")
    return float(value)


def positive(value: Any, name: str) -> float:
    if not _is_finite_number(value) or value <= 0:
        raise InputError(f"{name} must be a finite number above 0, got {value!r}")
    return float(value)


def flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def _is_finite_number(value: Any) -> bool:
    if isinstance(value, np.ndarray | torch.Tensor) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
