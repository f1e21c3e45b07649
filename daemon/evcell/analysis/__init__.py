"""A lab's own files, judged by the functions that judge a live run."""

from evcell.analysis.document import Analysis, analyze
from evcell.analysis.kinds import KINDS, kind_named

__all__ = ["KINDS", "Analysis", "analyze", "kind_named"]
