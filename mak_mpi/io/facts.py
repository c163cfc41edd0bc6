"""A fact about an input, with where it came from.

`given`, `stated` and `inferred` pass None through, for a fact that was not found, and a Fact is true whatever its
value. So `given(a) or stated(b) or assumed(c)` is the first of them that is known.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

GIVEN = "given"
FROM_FILE = "from the file"
ASSUMED = "assumed"

LARGEST_H = 10  # a larger number is H0 in km/s/Mpc
LARGEST_SCALE_FACTOR = 100


@dataclass(frozen=True)
class Fact(Generic[T]):
    value: T
    origin: str

    @property
    def is_assumed(self) -> bool:
        return self.origin == ASSUMED

    def shown_as(self, text: str) -> str:
        return f"{text} ({self.origin})"


def given(value: T | None) -> Fact[T] | None:
    """By the user."""
    return None if value is None else Fact(value, GIVEN)


def stated(value: T | None) -> Fact[T] | None:
    """By the file."""
    return None if value is None else Fact(value, FROM_FILE)


def inferred(value: T | None, rule: str) -> Fact[T] | None:
    return None if value is None else Fact(value, f"inferred: {rule}")


def assumed(value: T) -> Fact[T]:
    return Fact(value, ASSUMED)


def redshift_at(scale_factor: float | None) -> float | None:
    """Codes write 0 for what they do not know, and may overshoot today a little."""
    if scale_factor is None or not 0 < scale_factor < LARGEST_SCALE_FACTOR:
        return None
    return 1 / float(scale_factor) - 1
