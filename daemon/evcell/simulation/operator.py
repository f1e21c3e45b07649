"""The scripted operator's mind. Its hands are the simulators' crew."""

from evcell.store import Document

NAME = "scripted operator"

_MOST_TRIES = 3


class ScriptedOperator:
    """It takes the choice that goes on, but does not go round in circles."""

    def __init__(self) -> None:
        self._answered_id: str | None = None
        self._seen: dict[tuple[str, str], int] = {}

    def react(self, state: Document) -> tuple[str, Document] | None:
        """Give the command that this `state` document calls for, as (name, fields)."""
        prompt = state["prompt"]
        if prompt is None or prompt["id"] == self._answered_id:
            return None
        self._answered_id = prompt["id"]
        place = state["state"], prompt["kind"]
        tries = self._seen[place] = self._seen.get(place, 0) + 1
        choices = prompt["choices"]
        if prompt["kind"] == "retry" and tries >= _MOST_TRIES:
            return "answer", {"prompt_id": prompt["id"], "answer": choices[-1]}
        if tries > _MOST_TRIES:
            return "abort", {}
        return "answer", {"prompt_id": prompt["id"], "answer": choices[0]}
