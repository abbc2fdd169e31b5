"""What the readers of MATLAB and NumPy files share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from symslds.support.errors import SymsldsError

_MOST_NUMBERS = 2**25


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Other libraries' readers raise many kinds of error on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    except SymsldsError:
        raise
    except Exception as error:
        raise SymsldsError(f"not a readable {kind} file ({str(error)[:100]})") from None


def check_size(numbers: int) -> None:
    if numbers > _MOST_NUMBERS:
        raise SymsldsError(f"its arrays are past the limit of {_MOST_NUMBERS:,} numbers")
