"""Answering a prompt from the keyboard. It does no I/O, and time is an input."""

import math
from dataclasses import dataclass, field

from evcell.mqtt.messages import Prompt
from evcell_drivers.inputs import unknown

# Longer than a keyboard waits before it repeats, so a key that is held down answers only once.
SEEN_AFTER_S = 1.0

_MAX_LINE_CHARS = 250
_ENTER, _ESCAPE, _BACKSPACE = ("\r", "\n"), "\x1b", ("\x7f", "\b")


@dataclass
class Draft:
    """An answer, which belongs to the prompt that was on the screen when it was begun."""

    prompt: Prompt
    choice: str
    params: dict[str, str | None] = field(default_factory=dict)
    line: str = ""

    @property
    def required(self) -> list[str]:
        return self.prompt.required if self.choice == self.prompt.choices[0] else []

    @property
    def asked_for(self) -> str | None:
        """The parameter whose value is being typed, if the line is not KEY=VALUE."""
        return next((key for key in self.required if key not in self.params), None)

    @property
    def optional(self) -> list[str]:
        return [key for key in self.prompt.editable if key not in self.prompt.required]


class Answering:
    def __init__(self) -> None:
        self.draft: Draft | None = None
        self.sent = False
        self.problem = ""
        self._prompt: Prompt | None = None
        self._quiet_since_s = -math.inf

    def showing(self, prompt: Prompt | None, now_s: float) -> None:
        """Say what is on the screen. What was typed for another prompt is dropped."""
        if prompt != self._prompt:
            self._prompt, self._quiet_since_s = prompt, now_s
            self.draft, self.sent, self.problem = None, False, ""

    def is_seen(self, prompt: Prompt | None, now_s: float) -> bool:
        return prompt == self._prompt and now_s - self._quiet_since_s >= SEEN_AFTER_S

    def too_early(self, now_s: float) -> bool:
        """Whether a key may have been meant for what came before. Each such key prolongs that."""
        early = not self.is_seen(self._prompt, now_s)
        if early:
            self._quiet_since_s = now_s
        return early

    def press(self, key: str) -> Draft | None:
        """Give the answer, once it is whole."""
        if self._prompt is None or self.sent:
            return None
        self.sent = self._type(self.draft, key) if self.draft else self._choose(self._prompt, key)
        return self.draft if self.sent else None

    def refused(self, draft: Draft, problem: str) -> bool:
        """Let the operator put it right. Return False if that prompt has gone."""
        if draft is not self.draft:
            return False
        self.sent, self.problem = False, problem
        for key in draft.required:
            del draft.params[key]
        if not (draft.required or draft.optional):
            self.draft = None
        return True

    def _choose(self, prompt: Prompt, key: str) -> bool:
        choices = {str(number): choice for number, choice in enumerate(prompt.choices, 1)}
        if key not in choices:
            return False
        self.draft, self.problem = Draft(prompt, choices[key]), ""
        return not (self.draft.required or self.draft.optional)

    def _type(self, draft: Draft, key: str) -> bool:
        if key in _ENTER:
            line, draft.line, self.problem = draft.line.strip(), "", ""
            return self._enter(draft, line)
        if key == _ESCAPE:
            self.draft, self.problem = None, ""
        elif key in _BACKSPACE:
            draft.line = draft.line[:-1]
        elif key.isprintable() and len(draft.line) < _MAX_LINE_CHARS:
            draft.line += key
        return False

    def _enter(self, draft: Draft, line: str) -> bool:
        if asked_for := draft.asked_for:
            if line:
                draft.params[asked_for] = line
            return not (draft.asked_for or draft.optional)
        if not line:
            return True
        key, equals, value = (part.strip() for part in line.partition("="))
        if not equals:
            self.problem = "Type KEY=VALUE."
        elif key not in draft.prompt.editable:
            self.problem = unknown("key", key, draft.prompt.editable)
        else:
            draft.params[key] = None if value == "null" else value
        return False
