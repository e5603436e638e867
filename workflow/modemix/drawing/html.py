"""A short summary, as a notebook shows it."""

from collections.abc import Sequence

from modemix.drawing.typeset import as_html


def summary(title: str, table: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """The table's first row is its heading. All text is escaped."""
    rows = (
        "".join(f"<{tag}>{as_html(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * (len(table) - 1)], table, strict=True)
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    after = "".join(f"<p>{as_html(note)}</p>" for note in notes)
    return f"<p>{as_html(title)}</p><table>{body}</table>{after}"
