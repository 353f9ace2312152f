"""Markdown tables, and the figures in them."""


def table(headings, rows, labels=1):
    """The first `labels` columns are text; the others are aligned as numbers."""
    lines = [headings, ["---"] * labels + ["---:"] * (len(headings) - labels), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def figure(value, digits):
    """Round to significant digits, with no exponent."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"
