"""The library's errors, and the checks on options that raise them."""

import difflib
import math
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from functools import wraps
from numbers import Real
from typing import ParamSpec, TypeGuard, TypeVar

MOST_LISTED = 100  # choices in one message

P = ParamSpec("P")
T = TypeVar("T")


class ALSError(Exception):
    """Base of every error that als_cvx raises."""


class ModelError(ALSError):
    """The model breaks a rule."""


class SourceError(ALSError):
    """A simulator, a stream or a data set is at fault."""


class SolveError(ALSError):
    """The subproblem's solver is missing, does not fit, or failed."""


class OptionError(ModelError, ValueError, TypeError):
    """An argument is wrong. Python's usual exceptions for that catch it too."""


class OutOfMemoryError(ALSError, MemoryError):
    """The process has too little memory for a model that is within the limits."""


def within_memory(function: Callable[P, T]) -> Callable[P, T]:
    """Makes `function` explain a MemoryError, and let go of the arrays that it was working on."""

    @wraps(function)
    def guarded(*args: P.args, **options: P.kwargs) -> T:
        try:
            return function(*args, **options)
        except OutOfMemoryError:
            raise
        except MemoryError as error:
            traceback.clear_frames(error.__traceback__)  # so that there is room to save the run
            raise OutOfMemoryError(
                "The memory ran out. A run keeps every draw that it has: save it with "
                "run.save(path), and go on with problem.resume(path) where there is more memory. "
                "Fewer decisions, outcomes, scenarios or draws need less."
            ) from error

    return guarded


def warn(message: str) -> None:
    """Warns at the user's own line, however deep in the library the cause was found."""
    library = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(library):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "2,000 draws"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that points from a misspelt word to the known ones."""
    names = list(known)
    close = difflib.get_close_matches(str(word), names, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    listed = ", ".join(map(repr, names[:MOST_LISTED]))
    if len(names) > MOST_LISTED:
        listed += f", and {len(names) - MOST_LISTED} more"
    return f"{guess}Choose from: {listed}."


def require_choice(name: str, value: object, known: Iterable[str]) -> None:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise OptionError(f"{name}={value!r} is not known. {suggestion(value, names)}")


def _is_number(value: object) -> TypeGuard[Real]:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_positive(name: str, value: object) -> float:
    if not (_is_number(value) and float(value) > 0):
        raise OptionError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def require_count(name: str, value: object, least: int = 1) -> int:
    number = float(value) if _is_number(value) else math.nan
    if not (number >= least and number.is_integer()):
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value) if isinstance(value, int) else int(number)
