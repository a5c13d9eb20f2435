"""Text for messages, and users' text made safe to show."""

from collections.abc import Iterable


def printable(text: str) -> str:
    """`text` with control characters and lone surrogates spelled out, so that none is obeyed."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def listed(phrases: Iterable[str], most: int = 5) -> str:
    """The first few, and how many more."""
    every = list(phrases)
    first = ", ".join(every[:most])
    return f"{first} and {len(every) - most} more" if len(every) > most else first


def counted(count: int, noun: str) -> str:
    """Such as "1 input" or "1,024 inputs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
