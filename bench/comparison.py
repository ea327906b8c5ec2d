"""What is compared: rows of work, and two sides that each give a figure for every row."""

from collections.abc import Callable
from dataclasses import dataclass

Measure = Callable[[], list[float]]
"""Gives one figure for each row of its group."""


@dataclass(frozen=True)
class Row:
    work: str
    unit: str
    target: float | None

    def ratio(self, ours: float, peer: float) -> float:
        return peer / ours if self.unit in ("ms", "bytes") else ours / peer


@dataclass(frozen=True)
class Group:
    peer: str
    rows: list[Row]
    ours: Measure
    theirs: Measure
