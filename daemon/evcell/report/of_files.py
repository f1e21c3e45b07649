"""The report of an analysis, which has files and their envelopes where a run has its record."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from evcell.report import facts
from evcell.report.outline import Outline, outline_by
from evcell.report.plots import FRAME, Landmarks, draw
from evcell.report.values import plain
from evcell.store import Document
from evcell_sequences.presentation import Presentation, StoredRun


class Chart(NamedTuple):
    """All that the plots of one log need."""

    name: str
    envelope: Document  # as `history.envelope` gives it
    landmarks: Landmarks


def outline_of_analysis(document: Document, declared: Presentation) -> Outline:
    return outline_by(replace(declared, plots=()), StoredRun(document))


def contents_of_analysis(
    document: Document,
    declared: Presentation,
    fields: Mapping[str, Any],
    charts: Iterable[Chart],
) -> Document:
    """As `page.contents`. `fields` are those of the settings' model."""
    params, files = document["params"], document["files"]
    others = f" and {len(files) - 1} more" if len(files) > 1 else ""
    page = {
        "subject": files[0]["name"] + others,
        "result": {key: document[key] for key in ("analysis", "valid", "reason")},
        "identity": {key: document[key] for key in ("title", "standard")}
        | {"vehicle": params.get("vehicle_id")},
        "verdict": "VALID" if document["valid"] else "INVALID",
        "marks": [] if document["valid"] else ["INVALID"],
        **outline_of_analysis(document, declared).for_print(),
        "frame": FRAME,
        "plots": [each for chart in charts for each in _drawings(chart, declared, document)],
        "checks": facts.checks(StoredRun(document)),
        "not_checked": document["not_checked"],
        "alerts": document["alerts"],
        "parameters": facts.described(params, fields, params),
        "files": files,
        "version": document["software_version"],
    }
    return dict(plain(page))


def _drawings(chart: Chart, declared: Presentation, document: Document) -> Iterator[Document]:
    with_signals = StoredRun(document | {"sample_columns": list(chart.envelope["signals"])})
    for plot in outline_by(Presentation(plots=declared.plots), with_signals).plots:
        of_log = {"title": f"{plot['title']}: {chart.name}", "from_s": chart.envelope["time_s"][0]}
        yield from draw(plot | of_log, chart.envelope, chart.landmarks)
