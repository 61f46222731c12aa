"""Draws the chart of docs/performance.md from that page's tables.

Run it after changing them: scripts/lab-python -m topotests.manual.chart
"""

import re
from collections.abc import Iterator
from html import escape

from topotests.lib.paths import CHECKOUT

PAGE, CHART = CHECKOUT / "docs/performance.md", CHECKOUT / "docs/performance.svg"
PANELS = {
    "H.Encaps": "64-byte packets at a headend, against the null forwarder",
    "End": "64-byte packets at an endpoint, against the null forwarder",
    "TCP": "Bulk TCP through two routers, against the kernel",
}
ROW = re.compile(r"^\| ([^|]+) \| [^|]+ \| ([\d.]+) \| (?:([\d.]+) to ([\d.]+) )?\|", re.MULTILINE)
WIDTH, LEFT, UNIT, LINE = 760, 190, 170, 22


def rows(page: str, case: str) -> Iterator[tuple[str, float, float, float]]:
    """Each contender of the first table after the case's name, with its ratio and range."""
    after = page.split(f"Case `{case}`", 1)[1]
    table = after[after.index("\n|") :].split("\n\n")[0]
    for name, ratio, least, most in ROW.findall(table):
        if "against" not in name:
            yield name, float(ratio), float(least or ratio), float(most or ratio)


def draw(page: str) -> str:
    parts, y = [], 0
    for case, title in PANELS.items():
        y += LINE + 8
        parts.append(f'<text x="10" y="{y}" font-weight="bold">{title}</text>')
        top = y + 6
        for name, ratio, least, most in rows(page, case):
            y += LINE
            fill = "#b0b0b0" if name.startswith(("null", "kernel")) else "#5b9bd5"
            bar, left, right = ratio * UNIT, LEFT + least * UNIT, LEFT + most * UNIT
            parts += [
                f'<text x="{LEFT - 8}" y="{y}" text-anchor="end">{escape(name)}</text>',
                f'<rect x="{LEFT}" y="{y - 13}" width="{bar:.0f}" height="16" fill="{fill}"/>',
                f'<path d="M{left:.0f} {y - 5}H{right:.0f}" stroke="black"/>',
                f'<text x="{right + 6:.0f}" y="{y}">{ratio:.2f}</text>',
            ]
        parts.append(f'<path d="M{LEFT + UNIT} {top}V{y + 6}" stroke="gray" stroke-dasharray="2"/>')
    size = f'width="{WIDTH}" height="{y + LINE}"'
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    )
    return "\n".join([head, f'<rect {size} fill="white"/>', *parts, "</svg>\n"])


if __name__ == "__main__":
    CHART.write_text(draw(PAGE.read_text()))
