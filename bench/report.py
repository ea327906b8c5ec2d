"""Results as a Markdown table and as a chart."""

import math
from dataclasses import dataclass
from html import escape
from statistics import median

from comparison import Row

HEADER = "| work | ours | peer | its figure | ratio | range | target |\n| --- | --: | --- | --: | --: | --: | --: |"


@dataclass(frozen=True)
class Result:
    row: Row
    peer: str
    ours: list[float]
    theirs: list[float]

    @property
    def ratio(self) -> float:
        return self.row.ratio(median(self.ours), median(self.theirs))

    @property
    def is_short(self) -> bool:
        return self.row.target is not None and self.ratio < self.row.target

    def line(self) -> str:
        unit = self.row.unit if self.row.unit.startswith("/") else f" {self.row.unit}"
        ours, theirs = (f"{median(figures):,.0f}{unit}" for figures in (self.ours, self.theirs))
        rounds = [self.row.ratio(*pair) for pair in zip(self.ours, self.theirs)]
        target = "" if self.row.target is None else f"{self.row.target:g}x{', missed' if self.is_short else ''}"
        cells = self.row.work, ours, self.peer, theirs, f"{self.ratio:.2f}x", f"{min(rounds):.2f}-{max(rounds):.2f}"
        return f"| {' | '.join(cells)} | {target} |"


def chart(results: list[Result]) -> str:
    """One bar for each ratio, from 1x on a logarithmic axis, with a tick at its target."""
    top, pitch = 50, 24
    bottom = top + pitch * len(results)

    def x(ratio: float) -> int:
        return round(590 + 58 * math.log2(min(max(ratio, 1 / 8), 32)))

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="940" height="{bottom + 34}" '
        'font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="12" y="26" font-size="15">Our speed over the peer\'s. A black tick is the target; '
        "an orange bar falls short of it.</text>",
    ]
    for ratio in 0.25, 0.5, 1, 2, 4, 8, 16:
        colour = "#555" if ratio == 1 else "#ddd"
        parts.append(f'<path d="M{x(ratio)} {top}V{bottom}" stroke="{colour}"/>')
        parts.append(f'<text x="{x(ratio)}" y="{bottom + 18}" text-anchor="middle">{ratio:g}x</text>')
    for index, result in enumerate(results):
        y = top + pitch * index
        left, right = sorted((x(1), x(result.ratio)))
        colour = "#e69f00" if result.is_short else "#0072b2"
        parts.append(f'<text x="12" y="{y + 16}">{escape(f"{result.row.work} ({result.peer})")}</text>')
        parts.append(f'<rect x="{left}" y="{y + 5}" width="{right - left}" height="14" fill="{colour}"/>')
        parts.append(f'<text x="928" y="{y + 16}" text-anchor="end">{result.ratio:.2f}x</text>')
        if result.row.target is not None:
            parts.append(f'<path d="M{x(result.row.target)} {y + 2}v20" stroke="black" stroke-width="2"/>')
    return "\n".join([*parts, "</svg>\n"])
