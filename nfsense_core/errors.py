"""The one exception that stands for bad input, and what goes into its messages."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike


class InputError(ValueError):
    """Input that cannot be used. Its text names the cause and the remedy, and is shown to users as it is.

    Where one `setting` decides the matter, it is named here too, with the `values` that are worth a trial.
    """

    def __init__(self, *args: object, setting: str | None = None, values: Sequence[str] = ()) -> None:
        super().__init__(*args)
        self.setting, self.values = setting, tuple(values)


def one_line(error: BaseException) -> str:
    """An error's start and end: CuPy wraps the cause of a failed import in a page of advice."""
    words = [word for word in str(error).split() if word.strip("=")]
    if len(words) > 50:
        words = [*words[:20], "…", *words[-30:]]
    return " ".join([f"{type(error).__name__}:", *words])


def checked_array(name: str, values: ArrayLike, dtype: DTypeLike, shape: tuple[int | str, ...]) -> np.ndarray:
    """`values` as a finite, contiguous array. A word in `shape` names an axis of any size but zero."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} is ragged; pass a regular array.") from None
    if not np.can_cast(array.dtype, dtype, "same_kind"):
        raise InputError(f"{name} has the type {array.dtype}; pass numbers that convert to {np.dtype(dtype)}.")
    fits = array.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == size for wanted, size in zip(shape, array.shape, strict=True)
    )
    if not fits:
        raise InputError(f"{name} has the shape {array.shape}; it must be ({', '.join(map(str, shape))}).")
    if array.size == 0:
        raise InputError(f"{name} is empty, with the shape {array.shape}; check the mask and the readout.")
    with np.errstate(over="ignore"):
        array = np.ascontiguousarray(array, dtype)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds values that are not finite as {np.dtype(dtype)}; remove or replace them.")
    return array
