"""An `Observation`'s arrays in double precision, with the axes (times, points, components).

What does not fit is left as it is, for the problem's checks to report.
"""

from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Mask
from pde_tr.problem.arrays import as_floats, float_type, floats_and_mask, has_expression, is_list


def arranged(expression: object, data: Any, weight: Any, **places: Any) -> dict[str, Any]:
    """`places` are the `times` and the `points`, in that order."""
    data, weight = _converted(data, np.nan), _converted(weight, 0.0)
    with suppress(ProblemError):
        read = {key: _places(key, each) for key, each in places.items() if each is not None}
        shape = (*(len(array) for array, _ in read.values()), *_shape(expression))
        data, weight = _fitted(data, shape), _fitted(weight, shape, broadcasts=True)
        is_missing = _missing(data, shape)
        if isinstance(weight, np.ndarray) and _broadcasts(weight, shape) and not np.isfinite(weight).all():
            weight = np.where(is_missing, 0.0, weight)  # a missing datum has no variance either
        for axis, (key, (array, mask)) in enumerate(read.items()):
            # A mask says that a place is not to be used. A NaN beside a measured value is more likely a mistake.
            is_idle = is_missing.all(axis=tuple(each for each in range(len(shape)) if each != axis))
            kept = ~(_rows(mask) | (_rows(np.isnan(array)) & is_idle))
            if kept.any() and not kept.all() and _fits(data, kept.size, axis):
                array, mask, data = array[kept], mask[kept], _kept(data, kept, axis)
                if isinstance(weight, np.ndarray) and (own := axis + weight.ndim - len(shape)) >= 0:
                    weight = _kept(weight, kept, own)
            array = np.where(mask, np.nan, array)
            places[key] = array.astype(float_type(places[key])) if key == "times" else array
    return {"data": data, "weight": weight, **places}


def _converted(values: Any, masked: float) -> Any:
    if not has_expression(values):
        with suppress(ProblemError):
            array = as_floats(values, "", masked)
            return array if array.ndim else float(array)
    elif hasattr(values, "__array__"):
        values = np.asanyarray(values).tolist()
    return [_converted(each, masked) for each in values] if is_list(values) else values


def _places(key: str, values: object) -> tuple[Any, Mask]:
    array, mask = floats_and_mask(values, key)
    if key == "times" and array.squeeze().ndim <= 1:
        array, mask = array.reshape(-1), mask.reshape(-1)
    if not array.ndim or not array.size:
        raise ProblemError(f"there are no {key}")
    return array, mask


def _shape(expression: Any) -> tuple[int, ...]:
    if (is_list(expression) or isinstance(expression, np.ndarray)) and len(expression):
        return (len(expression), *_shape(expression[0]))
    return tuple(getattr(expression, "ufl_shape", ()))


def _broadcasts(array: Any, shape: tuple[int, ...]) -> bool:
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    return bool(array.ndim <= len(shape) and all(own in (1, whole) for own, whole in pairs))


def _fitted(array: Any, shape: tuple[int, ...], broadcasts: bool = False) -> Any:
    """A table of one column and a matrix of one row have an axis too many."""
    if not isinstance(array, np.ndarray) or (broadcasts and _broadcasts(array, shape)):
        return array
    if array.ndim <= len(shape) or array.squeeze().shape != tuple(each for each in shape if each != 1):
        return array
    return array.reshape(shape) if shape else array.item()


def _missing(data: object, shape: tuple[int, ...]) -> Mask:
    if not isinstance(data, np.ndarray) or data.shape != shape[: data.ndim]:
        return np.zeros(shape, dtype=bool)
    return np.broadcast_to(np.isnan(data).reshape(data.shape + (1,) * (len(shape) - data.ndim)), shape)


def _rows(mask: Mask) -> Mask:
    return np.asarray(mask.reshape(len(mask), -1).any(axis=1))


def _fits(values: Any, length: int, axis: int) -> bool:
    """Whether it has that length along the axis, or does not vary along it."""
    if is_list(values):
        return all(_fits(each, length, axis - 1) for each in values) if axis else len(values) == length
    return not isinstance(values, np.ndarray) or values.ndim <= axis or values.shape[axis] == length


def _kept(values: Any, kept: Mask, axis: int) -> Any:
    if is_list(values):
        return [_kept(each, kept, axis - 1) for each in values] if axis else list(compress(values, kept))
    has_axis = isinstance(values, np.ndarray) and values.ndim > axis and values.shape[axis] == kept.size
    return values.compress(kept, axis) if has_axis else values
