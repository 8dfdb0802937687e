"""Progress messages, and summaries for `print` and for notebooks."""

import logging
from html import escape

progress = logging.getLogger("sos_smpc").info


def notice(message: str) -> None:
    """Progress that is worth keeping on the screen."""
    progress("%s", message, extra={"lasting": True})


def is_watched() -> bool:
    return logging.getLogger("sos_smpc").isEnabledFor(logging.INFO)


class Summarised:
    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        """A title, and rows of a label and a text."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._summary()
        width = max(len(label) for label, _ in rows)
        return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        cell = '<td style="text-align:left">{}</td>'.format
        body = "".join(f"<tr>{cell(escape(label))}{cell(escape(text))}</tr>" for label, text in rows)
        return f"<p><strong>{escape(title)}</strong></p><table>{body}</table>"
