"""Keeping a prompt open while the sequence goes on watching."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from evcell_drivers.inputs import Model
from evcell_sequences.run import Prompt, Run


class Urgency(IntEnum):
    STANDING = 0
    DUE = 1
    NOW = 2


@dataclass(frozen=True)
class Question:
    prompt: Prompt
    on_answer: Callable[[str], None]
    urgency: Urgency


class Desk:
    """A context manager. Only one prompt can be open, so the most urgent displaces the rest."""

    def __init__(self, run: Run[Model]) -> None:
        self._run = run
        self._open: tuple[Question, asyncio.Task[str]] | None = None

    def __enter__(self) -> "Desk":
        return self

    def __exit__(self, *exception: object) -> None:
        self._withdraw()

    def collect(self) -> None:
        """Pass on the answer, if it has come."""
        if self._open and self._open[1].done():
            (question, asking), self._open = self._open, None
            question.on_answer(asking.result())

    def put(self, *questions: Question | None) -> None:
        """Say what is to be asked now. A prompt of the same kind that is open stays as it is."""
        first = max(filter(None, questions), key=lambda each: each.urgency, default=None)
        if self._open and (first is None or first.prompt.kind != self._open[0].prompt.kind):
            self._withdraw()
        if first and not self._open:
            self._open = first, asyncio.create_task(self._run.ask(first.prompt))

    def _withdraw(self) -> None:
        if self._open:
            self._open[1].cancel()
            self._open = None
