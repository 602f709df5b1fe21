"""The one conversion of the arrays that users hand in. NumPy's own drops masks and imaginary parts, and reads text and dates."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from numbers import Number
from typing import Any, TypeGuard

import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Array, Mask

TEXT = "holds text. Convert it to numbers, with NaN for a missing value."
DATES = "holds dates or durations. Give numbers in the problem's unit of time, such as (times - start) / np.timedelta64(1, 's')."
CURES = {
    "U": TEXT,
    "S": TEXT,
    "T": TEXT,
    "M": DATES,
    "m": DATES,
    "V": "holds records. Stack its columns into one array.",
}


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, Sequence) and not isinstance(value, str)


def as_floats(values: object, what: str, masked: float = np.nan) -> Array:
    """In double precision, by position and not by label. `None` and pandas' `NA` become NaN."""
    array, mask = floats_and_mask(values, what)
    return np.where(mask, masked, array) if mask.any() else array


def floats_and_mask(values: Any, what: str) -> tuple[Array, Mask]:
    if not is_list(values) or isinstance(values, bytes) or all(type(each) in (float, int) for each in values):
        return _from_array(values, what) if _is_array(values) or is_list(values) else _from_object(values, what)
    arrays, masks = zip(*(floats_and_mask(each, what) for each in values), strict=True)
    if len({each.shape for each in arrays}) > 1:
        raise ProblemError(f"{what} has rows of different lengths. Fill the short ones with NaN.")
    return np.array(arrays), np.array(masks)


def _is_array(values: object) -> bool:
    return hasattr(values, "__array__") or isinstance(values, float | int | complex | str | bytes)


def _from_array(values: object, what: str) -> tuple[Array, Mask]:
    whole = np.asanyarray(values)
    if whole.dtype.kind in CURES:
        raise ProblemError(f"{what} {CURES[whole.dtype.kind]}")
    array, mask = np.asarray(whole), np.asarray(np.ma.getmaskarray(whole))
    if array.dtype.kind == "O":
        entries = np.where(mask, np.array(None), array).tolist()
        array, inner = floats_and_mask(entries, what) if array.ndim else _from_object(entries, what)
        return array, inner | mask.reshape(mask.shape + (1,) * (array.ndim - mask.ndim))
    if array.dtype.kind == "c":
        if array.imag[~mask & ~np.isnan(array)].any():
            raise ProblemError(f"{what} has an imaginary part. Give real numbers: its .real, its .imag or its abs().")
        array = np.where(np.isnan(array), np.nan, array.real)
    return array.astype(float, copy=False), mask


def _from_object(value: Any, what: str) -> tuple[Array, Mask]:
    if isinstance(value, date | time | timedelta):
        raise ProblemError(f"{what} {DATES}")
    if value is None or type(value).__name__ == "NAType":
        value = np.nan
    try:  # a Constant, a Decimal or a Fraction
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"{what} holds a {type(value).__name__}. Give an array of numbers.") from None
    return array, np.zeros(array.shape, dtype=bool)


def has_expression(values: Any) -> bool:
    """Whether there is a UFL object in it, whose value must be read when it is used."""
    if hasattr(values, "__array__") and (array := np.asanyarray(values)).dtype.kind == "O" and array.ndim:
        values = array.tolist()
    return any(map(has_expression, values)) if is_list(values) else hasattr(values, "ufl_shape")


def as_given(value: Any, what: str, masked: float | None = np.nan) -> Any:
    """A bound, a start or the like, with its arrays as lists of floats. `None` and UFL objects stay as they are."""
    if is_list(value):
        return [as_given(each, what, masked) for each in value]
    if isinstance(value, float) or not (_is_array(value) or isinstance(value, Number)):
        return value
    if has_expression(value) or (masked is None and np.ndim(value) and np.asanyarray(value).dtype.kind == "O"):
        return as_given(np.asanyarray(value).tolist(), what, masked)
    array, mask = floats_and_mask(value, what)
    return np.where(mask, np.array(masked), array).tolist()


def convert_fields(stated: object, *keys: str, masked: float | None = np.nan) -> None:
    """What cannot be converted stays, and is refused where it is read, under its full name."""
    for key in keys:
        with suppress(ProblemError):
            vars(stated)[key] = as_given(vars(stated)[key], key, masked)


def float_type(values: Any) -> type[np.floating[Any]]:
    """The least precise in which any of the values is held."""
    if is_list(values):
        return max(set(map(float_type, values)), key=lambda each: float(np.finfo(each).eps), default=np.float64)
    dtype = np.asanyarray(values).dtype if hasattr(values, "__array__") else np.dtype(float)
    return dtype.type if dtype.kind == "f" and dtype.itemsize < 8 else np.float64


def rounding(times: Array, *given: object) -> float:
    """The spacing of floats near these times, in the least precise type of what they were `given` as."""
    return float(np.finfo(float_type(given)).eps) * float(np.abs(times).max())
