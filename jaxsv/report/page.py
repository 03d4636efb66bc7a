"""One self-contained HTML page about a fit."""

import os
from collections.abc import Iterable, Sequence
from html import escape

from jaxsv.calibration.fit import Fit
from jaxsv.io.files import write_atomically
from jaxsv.io.quotes.request import PYTHON_HINT, WARNING
from jaxsv.report import plots, summary

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d232a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; }
h2 { font-size: 1.1rem; margin: 2rem 0 .4rem; }
p { color: #56606b; margin: .3rem 0; }
img { width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #e4e8ec;
         vertical-align: top; }
th, td:first-child, .numbers td { white-space: nowrap; }
.numbers :is(th, td):not(:first-child) { text-align: right; }
.beside { display: flex; flex-wrap: wrap; gap: 0 3rem; }
.beside > :first-child { flex: 1 1 24rem; }
.failed { color: #8c1d2d; background: #fdecee; padding: .6rem 1rem; font-weight: 600; }
"""
# The page runs no script and fetches nothing, whatever a file has put into its text.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(summary.printable(text))}</{name}>"


def _table(rows: Iterable[Sequence[str]], headings: Sequence[str] = ()) -> str:
    """A table of sentences, or under headings a table of numbers."""
    lines = ["".join(_tag("th", cell) for cell in headings)] if headings else []
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    opening = '<table class="numbers">' if headings else "<table>"
    return opening + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _beside(*sections: tuple[str, str]) -> str:
    inner = "".join(f"<section>{_tag('h2', title)}{body}</section>" for title, body in sections)
    return f'<div class="beside">{inner}</div>'


def _pictures(fit: Fit) -> Iterable[str]:
    count = len(summary.expiries(fit.surface))
    smiles = plots.smiles(fit)
    shown = (
        f"{len(smiles.axes)} of the {count} expiries" if count > len(smiles.axes) else "each expiry"
    )
    for title, caption, figure in (
        ("Smiles", f"The model against the quotes at {shown}; RMSE in vol points.", smiles),
        ("Residuals", "A pattern is a shape that the model cannot make.", plots.residuals(fit)),
        ("Term structure", "The vol at the forward, and the error.", plots.term_structure(fit)),
        ("Loss history", "The error that the optimiser saw.", plots.history(fit)),
    ):
        yield _tag("h2", title) + _tag("p", caption)
        yield f'<img alt="{title}" src="{figure.data_url()}">'


def html(fit: Fit, source: str | None = None) -> str:
    """The page as text: the parameters, the plots, what was assumed and what was dropped.

    Args:
        fit: The result of `calibrate`.
        source: What to call the quotes in the title, such as the name of their file.
    """
    surface = fit.surface
    title = f"{type(fit.model).__name__} fitted to {source or f'{len(surface):,} quotes'}"
    parameters = [row.cells() for row in summary.parameters(fit)]
    said = [PYTHON_HINT.sub("", note) for note in surface.notes]
    notes = "".join(_tag("li", note) for note in said if not note.startswith(WARNING))
    doubts = [note for note in said if note.startswith(WARNING)]
    doubts += [f"Warning: {finding}" for finding in fit.findings]
    dropped = [(reason, f"{count:,}") for reason, count in surface.dropped.items()]
    nothing = _tag("p", "Nothing.")
    failure = _tag(
        "p", f"The fit did not converge: {summary.why_it_stopped(fit)}", ' class="failed"'
    )
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"{_tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>",
        _tag("h1", title),
        "" if fit.converged else failure,
        *(_tag("p", doubt, ' class="failed"') for doubt in doubts),
        _beside(
            ("The fit", _table(summary.findings(fit))),
            ("Parameters", _table(parameters, ["Name", "Value", "Standard error"])),
        ),
        *_pictures(fit),
        _beside(
            ("What was assumed", f"<ul>{notes}</ul>" if notes else nothing),
            ("What was dropped", _table(dropped, ["Reason", "Quotes"]) if dropped else nothing),
        ),
        "</body>\n</html>\n",
    ]
    return "\n".join(parts)


def write(path: str | os.PathLike, fit: Fit, source: str | None = None) -> None:
    """Write the page of `html` to a file, whole or not at all."""
    write_atomically(path, html(fit, source))
