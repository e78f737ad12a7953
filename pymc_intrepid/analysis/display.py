"""A result as text and as HTML. Whatever the user named stays plain text in both."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

_WIDTH = 100


@dataclass(frozen=True, eq=False)
class Display:
    """The parts of a printed result."""

    headline: str
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def text(self) -> str:
        parts = [self.headline]
        if self.table is not None:
            parts.append(self.table.rename(columns=printable).reset_index().to_string(index=False))
        lines = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        parts += [textwrap.fill(printable(line), _WIDTH, subsequent_indent="  ") for line in lines]
        return "\n".join(parts)

    def html(self) -> str:
        parts = [f"<p><strong>{escape(self.headline)}</strong></p>"]
        if self.table is not None:
            parts.append(self.table.reset_index().to_html(index=False, escape=True, border=0))
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        parts += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in self.warnings]
        # Without these classes, MathJax would typeset whatever lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Displayed(ABC):
    """A result that prints well in a terminal and in a notebook."""

    @abstractmethod
    def _display(self) -> Display: ...

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()


def printable(text: str) -> str:
    """The text with its control characters escaped, which could otherwise command the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
