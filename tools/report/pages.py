"""The report as one self-contained HTML page, or as one picture."""

import base64
import io
import textwrap
from html import escape

from matplotlib.figure import Figure

from shared import style
from shared.base import cli
from shared.base.output import write_text
from tools.report.cases import Case, as_csv, comparison, verdict
from tools.report.plots import Plot, comparison_plots, plots

_WIDTH, _HEIGHT, _COLUMNS = 4.4, 3.7, 3  # inches per plot
_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 84rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem; overflow-wrap: anywhere }
.verdict { border-left: 4px solid #0072B2; background: #f2f7fb; padding: .6rem 1rem } .verdict p { margin: .2rem 0 }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr));
          gap: 1rem; margin-top: 1rem }
img { width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
"""


def _heading(case: Case) -> str:
    atoms = (case.predicted or case.measured).get("atoms")
    return f"{case.name}: {'' if atoms is None else f'{atoms.sum():,.0f} atoms on '}{case.ranks:,} ranks"


def _data_address(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _images(chosen: list[Plot]) -> str:
    tags = []
    for title, draw in chosen:
        figure, stream = Figure((_WIDTH, _HEIGHT)), io.BytesIO()
        draw(figure.add_subplot(title=title))
        figure.savefig(stream, format="png", dpi=180)
        tags.append(f'<img alt="{escape(title)}" src="{_data_address("image/png", stream.getvalue())}">')
    return f'<div class="plots">{"".join(tags)}</div>'


def _html(cases: list[Case]) -> str:
    parts = ["<h1>Load spread</h1>"]
    if len(cases) > 1:
        rows = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for n, row in enumerate(comparison(cases))
            for tag in ["td" if n else "th"]
        )
        parts += ["<table>", *(f"<tr>{row}</tr>" for row in rows), "</table>", _images(comparison_plots(cases))]
    for case in cases:
        lines = "".join(f"<p>{escape(line)}</p>" for line in verdict(case))
        parts += [f"<h2>{escape(_heading(case))}</h2>", f'<div class="verdict">{lines}</div>', _images(plots(case))]
    table = _data_address("text/csv", as_csv(cases).encode())
    parts.append(f'<p><a download="ranks.csv" href="{table}">Every rank\'s figures, as CSV</a></p>')
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>halomul: load spread</title><style>{_CSS}</style>"
    return "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *parts, "</body></html>\n"])


def _figure(cases: list[Case]) -> Figure:
    sections = [
        (
            _heading(case),
            [piece for line in verdict(case) for piece in textwrap.wrap(line, 150)],
            plots(case),
            "sans-serif",
        )
        for case in cases
    ]
    if len(cases) > 1:
        header, *rows = comparison(cases)
        sections.insert(0, ("Comparison", cli.table(header, rows).split("\n"), comparison_plots(cases), "monospace"))
    heights = [
        (0.6 + 0.21 * len(lines), _HEIGHT * -(-len(chosen) // _COLUMNS) + 0.01) for _, lines, chosen, _ in sections
    ]
    figure = Figure((_WIDTH * _COLUMNS, sum(map(sum, heights))))
    bands = figure.subfigures(
        2 * len(sections), height_ratios=[height for pair in heights for height in pair], squeeze=False
    )
    for (heading, lines, chosen, family), (words, pictures), (height, _) in zip(
        sections, bands.reshape(-1, 2), heights, strict=True
    ):
        words.text(0.01, 1 - 0.12 / height, heading, va="top", fontsize=14, weight="bold")
        words.text(0.01, 1 - 0.45 / height, "\n".join(lines), va="top", fontsize=11, family=family, linespacing=1.35)
        for number, (title, draw) in enumerate(chosen, 1):
            draw(pictures.add_subplot(-(-len(chosen) // _COLUMNS), _COLUMNS, number, title=title))
    return figure


def write(cases: list[Case], path: str) -> None:
    with style.styled():
        if style.picture_format(path, "html") == "html":
            write_text(path, _html(cases))
        else:
            style.save(_figure(cases), path)
