"""The parts of the report's page, and the names of its files."""

from __future__ import annotations

import base64
import re
from contextlib import suppress
from html import escape
from pathlib import Path

from consensus.display import html_table
from consensus.drawing import canvas
from consensus.files import write_text
from consensus.network.ledger import OVERALL
from consensus.studies.ranking import Standing

HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem }
p { max-width: 48rem; overflow-wrap: anywhere }
img { max-width: 100%; margin-top: 1rem }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child, .words td, .words th { text-align: left }
.figures td + td { white-space: pre }
</style>"""
#: The files keep the names that other programs know them by.
FILE_NAMES = dict(
    zip((*OVERALL, "predicted_seconds"), ("exchanges", "messages", "bytes", "seconds"), strict=True)
)
MEANINGS = {
    "error": "The largest relative distance of a node from the centralized solution.",
    "suboptimality": "The loss at the mean over the nodes, less its least value.",
    "disagreement": "The largest distance of a node from the mean over the nodes.",
    "consensus_error": "The mean squared distance of the nodes from their mean.",
}
SUFFIXES = ("pdf", "png")


def file_name(quantity: str, cost: str = "") -> str:
    cost = FILE_NAMES.get(cost, f"neighbour {cost}" if cost in FILE_NAMES.values() else cost)
    return re.sub(r"[^A-Za-z0-9]+", "-", f"{quantity} {cost}".strip())


def section(title: str, text: str, *content: str) -> str:
    return f"<h2>{escape(title)}</h2>\n<p>{escape(text)}</p>\n" + "\n".join(content)


def image(folder: Path, name: str, figure: canvas.Figure) -> str:
    """Save a figure in the folder, and return an element that holds it."""
    for suffix in SUFFIXES:
        canvas.save(figure, folder / f"{name}.{suffix}")
    encoded = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    width = round(100 * figure.get_figwidth())
    return f'<img alt="{name.replace("-", " ")}" width="{width}" src="data:image/png;base64,{encoded}">'


def remove_images(folder: Path) -> None:
    """Remove the figures of an earlier report, which the next one may not have."""
    with suppress(OSError):
        earlier = (folder / "report.html").read_text("utf-8", "replace")
        for name in re.findall(r'<img alt="([\w ]+)"', earlier):
            for suffix in SUFFIXES:
                (folder / f"{name.replace(' ', '-')}.{suffix}").unlink(missing_ok=True)


def write_page(folder: Path, title: str, summary: str, sections: list[str]) -> None:
    top = f"<title>{escape(title)}</title><h1>{escape(title)}</h1><p>{escape(summary)}</p>"
    write_text(folder / "report.html", "\n".join([HEAD, top, *sections, "</html>\n"]))


def standings_table(what: str, standings: list[Standing]) -> str:
    body = (
        [
            s.name,
            f"{s.reached} of {s.cases}",
            *(f"{r:.2f}" if (r := getattr(s, cost)) else "-" for cost in OVERALL),
        ]
        for s in standings
    )
    return html_table([what, "reached the accuracy", *(cost.replace("_", " ") for cost in OVERALL)], body)
