"""Figures and users' names as text to show."""


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def as_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
    return (
        f"{value:,}" if isinstance(value, int) else "" if value is None else printable(str(value))
    )
