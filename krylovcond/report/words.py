"""Put text and numbers into a form that any display shows as it is."""

import math
from collections.abc import Sequence


def clip(text: str, width: int, *, keep_end: bool = False) -> str:
    if len(text) <= width:
        return text
    return f"...{text[len(text) - width + 3 :]}" if keep_end else f"{text[: width - 3]}..."


def figure(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def listed(items: Sequence[object], most: int) -> str:
    shown = ", ".join(map(str, items[:most]))
    return f"{shown} and {len(items) - most} more" if len(items) > most else shown


def number(value: complex, digits: int = 6) -> str:
    """Format a real or a complex number."""
    return f"{value:.{digits}g}" if value.imag else f"{value.real:.{digits}g}"
