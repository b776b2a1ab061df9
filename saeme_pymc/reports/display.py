"""Advice and its table, as a terminal and a notebook show them."""

from collections.abc import Sequence
from html import escape

import pandas as pd

from saeme_pymc.checks.scores.scores import Scores

_SHOW = "{:.4g}".format


def scored_text(advice: str, warnings: Sequence[str], table: pd.DataFrame) -> str:
    """For a terminal."""
    notes = (f"Warning: {note}" for note in warnings)
    return "\n\n".join([advice, table.to_string(float_format=_SHOW), *notes])


def scored_html(advice: str, warnings: Sequence[str], table: pd.DataFrame, scores: Scores) -> str:
    """For a notebook, with a picture of the scores."""
    from saeme_pymc.reports.scores import scores_picture  # a table alone loads no Matplotlib

    parts = [f"<p>{escape(advice)}</p>"]
    parts += [f"<p><b>Warning.</b> {escape(note)}</p>" for note in warnings]
    parts.append(table.to_html(float_format=_SHOW))
    if not scores.errors.empty:
        source = escape(scores_picture(scores))
        parts.append(f'<img src="{source}" alt="Estimated and claimed error by method">')
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
