"""Numbers and text as cards and the terminal show them."""


def number(value: float | None) -> str:
    """Three decimals, or the magnitude of a value that they would show as 0."""
    if value is None:
        return "-"
    if isinstance(value, int):
        return str(value)
    return f"{value:.1e}" if 0 < abs(value) < 0.001 or abs(value) >= 1e6 else f"{value:.3f}"


def one_line(text: str, width: int | None = None) -> str:
    """One line of at most `width` characters, free of the control characters that a terminal would obey."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return line if width is None or len(line) <= width else line[:width] + "..."
