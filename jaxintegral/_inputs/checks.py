"""Checks on the plain arguments of public functions."""

import numbers
from typing import Any, TypeGuard

import numpy as np


def is_number(value: Any) -> TypeGuard[float]:
    """Whether it is one finite real number. A boolean is not."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and bool(-np.inf < value < np.inf)


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_share(value: object) -> bool:
    """Whether it is a number strictly between 0 and 1."""
    return is_number(value) and 0 < value < 1


def require(holds: object, name: str, wanted: str, value: object) -> None:
    if not holds:
        raise ValueError(f"{name} must be {wanted}, but is {value!r}.")


def check_choice(name: str, value: object, *choices: str) -> None:
    require(isinstance(value, str) and value in choices, name, f"one of {choices}", value)


def check_count(name: str, value: object, least: int = 1) -> int:
    wanted = "a positive integer" if least == 1 else f"an integer of at least {least}"
    require(is_integer(value) and value >= least, name, wanted, value)
    assert is_integer(value)
    return int(value)


def check_flag(name: str, value: object) -> None:
    require(isinstance(value, bool | np.bool_), name, "True or False", value)


def as_interval(null: object) -> tuple[float, float] | None:
    """The ends of an interval null, of which one may be infinite; None for anything but a pair."""
    if not isinstance(null, tuple | list | np.ndarray) or not np.ndim(null):
        return None
    numbers = len(null) == 2 and all(is_number(end) or end in (-np.inf, np.inf) for end in null)
    valid = numbers and null[0] < null[1] and np.isfinite(null).any()
    require(valid, "null", "a number, or (low, high) with low < high and a finite end", null)
    return float(null[0]), float(null[1])
