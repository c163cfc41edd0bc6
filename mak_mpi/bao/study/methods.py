"""The methods' names. They are also the names of a box's spectra, and the keys of table.json."""

INITIAL = "initial"  # the linear field
FINAL = "final"  # the points, without reconstruction
MAK = "mak"  # a survey's. A box has one for each estimator.
STANDARD = "standard"


def mak_method(estimator: str) -> str:
    return f"{MAK}-{estimator}"


def standard_method(smoothing: float) -> str:
    return f"{STANDARD}-{smoothing:g}"


def is_mak(method: str) -> bool:
    return method.startswith(MAK)


def is_standard(method: str) -> bool:
    return method.startswith(STANDARD)


def label_of(method: str) -> str:
    """What the tables and the figure call it."""
    kind, _, detail = method.partition("-")
    if kind == MAK:
        return f"MAK ({detail})" if detail else "MAK"
    if kind == STANDARD:
        return f"Standard, R = {detail}"
    return kind.capitalize()
