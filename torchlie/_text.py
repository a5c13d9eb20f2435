"""Users' text, made safe to show."""


def printable(text: str) -> str:
    """`text` with control characters and lone surrogates spelled out, so that none is obeyed."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
