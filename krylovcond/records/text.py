"""Make the program's text safe to show."""


def inert(text: str, *, ascii_only: bool = False) -> str:
    """Spell out control characters, and with ``ascii_only`` all that an ASCII console could not print."""
    return "".join(c if c.isprintable() and (c.isascii() or not ascii_only) else ascii(c)[1:-1] for c in text)
