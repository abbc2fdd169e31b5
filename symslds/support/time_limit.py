"""Give up on polynomial algebra that takes too long. Factoring has no useful bound on its cost."""

import inspect
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

T = TypeVar("T")


class _Expired(BaseException):
    """Not an Exception, so that no handler inside SymPy catches it."""


def run_within(seconds: float, work: Callable[[], T]) -> T | None:
    """The result of `work`, or None once it has used this much processor time.

    A trace function watches the clock, since signals work only in the main thread and not on
    Windows. Processor time keeps the outcome the same on a busy machine.
    """
    deadline, calls = time.thread_time() + seconds, 0

    def watch(frame: FrameType, event: str, argument: object) -> None:
        nonlocal calls
        calls += 1
        if calls % 256 == 0 and time.thread_time() > deadline and _can_stop(frame):
            raise _Expired

    earlier = sys.gettrace()
    sys.settrace(watch)
    try:
        return work()
    except _Expired:
        return None
    finally:
        sys.settrace(earlier)


def _can_stop(frame: FrameType) -> bool:
    """Python swallows an exception from a generator that is being closed, or from a finaliser."""
    is_sympy = frame.f_globals.get("__name__", "").startswith("sympy.")
    return is_sympy and not frame.f_code.co_flags & inspect.CO_GENERATOR
