"""The alerts that call an operator, each once for each time that the load is applied."""

from evcell_drivers.roles import LoadLevel
from evcell_sequences.phev.approach import Approach
from evcell_sequences.phev.params import PhevParams
from evcell_sequences.run import Run
from evcell_sequences.units import S_PER_H, say_duration

_ENGINE_START_NEAR_PERCENT = 0.7
_AHEAD = {
    LoadLevel.FULL: ("target-near", "Be ready to switch off {}."),
    LoadLevel.REDUCED: ("reduce-load", "Turn down {} now."),
    LoadLevel.OFF: ("stop-load", "Switch off {} then."),
}


class Calls:
    def __init__(self, run: Run[PhevParams]) -> None:
        self._run = run
        self._made: set[str] = set()

    def once(self, code: str, message: str) -> None:
        if code not in self._made:
            self._made.add(code)
            self._run.alert(code, message)

    def ahead_of_target(self, approach: Approach, wanted: LoadLevel, load_name: str) -> None:
        if approach.near:
            code, advice = _AHEAD[wanted]
            away = f"The target is about {say_duration(approach.stop_in_s)} away."
            self.once(code, f"{away} {advice.format(load_name)}")

    def if_past_target(self, approach: Approach, advice: str) -> None:
        params = self._run.params
        where = f"The SOC is at {params.say(approach.soc_percent)}"
        if approach.overshot:
            self.once("target-passed", f"{where}, past its target. {advice}")
        margin = approach.soc_percent - params.engine_start_soc_percent
        if approach.plan.needs_ready and approach.to_go < 0 and margin < _ENGINE_START_NEAR_PERCENT:
            self.once("engine-start-near", f"{where}, and the engine is about to start. {advice}")

    def if_too_slow(self, approach: Approach, elapsed_s: float) -> None:
        total_s, limit_h = elapsed_s + approach.remaining_s, self._run.params.time_limit_h
        if total_s > limit_h * S_PER_H:
            self.once(
                "time-limit-at-risk",
                f"At the measured rate the target takes {say_duration(total_s)}, and the limit is "
                f"{limit_h:g} h. Add load, or abort and take a faster method.",
            )
