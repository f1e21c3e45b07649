"""Plots of one quantity against another, for the analyses that have no one time line."""

from collections.abc import Sequence
from typing import NamedTuple

from evcell.report.axes import Axis, value_axis
from evcell.report.plots import FRAME
from evcell.report.values import say
from evcell.store import Document

Points = Sequence[tuple[float, float]]


class Marks(NamedTuple):
    """One entry of the legend: points that stand alone, lines, or both."""

    title: str
    points: Points = ()
    lines: Sequence[Points] = ()


class Graph(NamedTuple):
    title: str
    x_title: str
    y_title: str
    marks: Sequence[Marks]  # at most five, since there are as many shapes
    x_counts: bool = False  # so that no tick falls between two whole numbers


def draw_graph(graph: Graph) -> Document:
    every = [point for m in graph.marks for points in (m.points, *m.lines) for point in points]
    xs, ys = zip(*every, strict=True)
    x = value_axis(min(xs), max(xs), FRAME["left"], FRAME["right"])
    y = value_axis(min(ys), max(ys), FRAME["bottom"], FRAME["top"])

    def placed(points: Points) -> list[tuple[int, float]]:
        """Those that fall on one spot are drawn once."""
        return list(dict.fromkeys((round(x.px(a)), round(2 * y.px(b)) / 2) for a, b in points))

    def path(line: Points) -> str:
        return "M" + " ".join(f"{x_px},{y_px:g}" for x_px, y_px in placed(line))

    return {
        "title": graph.title,
        "x_title": graph.x_title,
        "y_title": graph.y_title,
        "x_ticks": _ticks(x, whole=graph.x_counts),
        "y_ticks": _ticks(y, whole=False),
        "series": [
            {
                "title": marks.title,
                "style": style,
                "markers": placed(marks.points),
                "path": "".join(path(line) for line in marks.lines if line),
            }
            for style, marks in enumerate(graph.marks)
            if marks.points or any(marks.lines)
        ],
    }


def _ticks(axis: Axis, *, whole: bool) -> list[Document]:
    ticks = [tick for tick in axis.ticks if not whole or abs(tick - round(tick)) < 1e-9]
    return [{"px": axis.px(tick), "text": say(tick, 0 if whole else axis.digits)} for tick in ticks]
