"""A fact about an input, with where it came from. Each maker passes None through, for a fact that was not found."""

from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")
ASSUMED = "assumed"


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
    return None if value is None else Fact(value, "given")


def stated(value: T | None) -> Fact[T] | None:
    return None if value is None else Fact(value, "from the file")


def inferred(value: T | None, rule: str) -> Fact[T] | None:
    return None if value is None else Fact(value, f"inferred: {rule}")


def assumed(value: T) -> Fact[T]:
    return Fact(value, ASSUMED)


def redshift_at(scale_factor: float | None) -> float | None:
    """Codes write 0 for what they do not know, and may overshoot today a little."""
    return 1 / float(scale_factor) - 1 if scale_factor is not None and 0 < scale_factor < 100 else None
