"""All that the rules may look at: what is measured, and what the guard has permitted."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from evcell.config import Limits
from evcell.guard.means import Averager, Powers
from evcell.signals import Board
from evcell_drivers.roles import Flow, LinkStage, Load, PilotState, Reason, Role, Supply

TOUCH_SAFE_V = 60.0
_FULL_SCALE_ACCURACY = 0.003  # SAE J1634 §4.6


class Stage(Enum):
    UNCONFIRMED = auto()  # not known to be safe: at start-up, or after a shutdown that fell short
    SAFE = auto()  # contactors open, cycler off, plug unlocked
    CLOSING = auto()
    CLOSED = auto()  # contactors closed, with no voltage
    VOLTAGE = auto()  # the cycler holds a voltage, for the cable check or the pre-charge
    POWER = auto()
    STOPPING = auto()


class TapStage(Enum):
    UNUSED = auto()
    PLUGGED = auto()
    CLOSING = auto()
    CLOSED = auto()


@dataclass
class Watch:
    """What the running sequence relies on."""

    roles: frozenset[Role] = frozenset()
    signals: list[str] = field(default_factory=list)
    ambient_c: tuple[float, float] = (-math.inf, math.inf)
    lv_floor_v: float = -math.inf
    measuring: bool = False  # a run is going, and more than its epilogue is left
    engine_may_run: bool = False
    unbroken: bool = False  # its step would not survive a gap in the readings


@dataclass
class Situation:
    """`situation[signal]` is NaN when the signal is unknown, so no comparison with it holds."""

    board: Board
    limits: Limits
    full_scale_w: dict[Role, float]
    stage: Stage = Stage.UNCONFIRMED
    watch: Watch = field(default_factory=Watch)
    invited: bool = False  # the plug is locked, and the pilot is up or shows the tap
    tap: TapStage = TapStage.UNUSED
    flow: Flow = Flow.DISCHARGE  # that the vehicle was offered
    load: Load | Supply | None = None
    lv_current_a: float = 0.0  # commanded
    link_failure: Reason | None = None
    stalled_s: float = 0.0  # for how long the control loop has just stood still
    load_stayed: bool = False  # until the contactors were forced open
    means: Powers = field(default_factory=Powers)  # NaN until there is enough to go by
    means_slack_w: float = 0.0  # by which they may differ because the instruments lag
    _averager: Averager = field(default_factory=Averager)

    def __getitem__(self, signal: str) -> float:
        return self.board.values.get(signal, math.nan)

    @property
    def vehicle_v(self) -> float:
        return self["transducers.vehicle_voltage_v"]

    @property
    def load_v(self) -> float:
        return self["transducers.load_voltage_v"]

    @property
    def current_a(self) -> float:
        return self["transducers.current_a"]

    @property
    def power_w(self) -> float:
        return self.load_v * self.current_a

    @property
    def commanded_w(self) -> float:
        match self.load:
            case Load(power_w=power_w, current_a=current_a):
                return min(power_w, current_a * self.load_v)
            case Supply(current_a=current_a):
                return -current_a * self.load_v
            case None:
                return 0.0

    @property
    def pilot(self) -> PilotState | None:
        state = self["pilot.state"]
        return None if math.isnan(state) else PilotState(int(state))

    @property
    def feedback(self) -> tuple[float, float]:
        return self["contactors.positive_closed"], self["contactors.negative_closed"]

    @property
    def link_stage(self) -> float:
        return self["vehicle_link.stage"]

    @property
    def dead(self) -> bool:
        """Both sides are measured, and found safe to touch."""
        return abs(self.vehicle_v) < TOUCH_SAFE_V and abs(self.load_v) < TOUCH_SAFE_V

    @property
    def proved_dead(self) -> bool:
        """And no other instrument says otherwise: a transducer with a broken wire reads 0 V."""
        others = ("analyzer.port_voltage_v", "isolation.voltage_v")
        return self.dead and not any(abs(self[signal]) >= TOUCH_SAFE_V for signal in others)

    @property
    def vehicle_left(self) -> bool:
        """It has ended the exchange, or no longer signals that it is ready."""
        return self.link_stage > LinkStage.TRANSFER or self["pilot.state"] == PilotState.B

    @property
    def connected(self) -> bool:
        """To the pack, so that power may flow."""
        return self.tap is TapStage.CLOSED or self.link_stage == LinkStage.TRANSFER

    @property
    def lv_voltage_v(self) -> float:
        """The lowest that anyone measures. Leads that hang loose do not count."""
        signals = ["obd.lv_voltage_v", "vehicle_bus.lv_voltage_v"]
        if self.lv_current_a:
            signals.append("lv_load.voltage_v")
        return min((self[s] for s in signals if not math.isnan(self[s])), default=math.nan)

    @property
    def lv_load_a(self) -> float:
        return self["lv_load.current_a"]

    @property
    def lost_signals(self) -> str:
        return ", ".join(name for name in self.watch.signals if math.isnan(self[name]))

    def tolerance_w(self, power_w: float, *roles: Role) -> float:
        """Each instrument may be off by half the agreed percentage, or by its full-scale floor."""
        of_reading_w = abs(power_w) * self.limits.agreement_percent / 200
        return sum(max(of_reading_w, _FULL_SCALE_ACCURACY * self.full_scale_w[r]) for r in roles)

    def update_means(self, now_s: float, steady: bool) -> None:
        if self.load is None:
            self._averager, self.means = Averager(), Powers()
            return
        powers = Powers(
            self.commanded_w,
            self["cycler.power_w"],
            self.power_w,
            self["analyzer.port_power_w"],
            self["analyzer.battery_power_w"],
        )
        # A lost reading has its own rule, and a flicker must not blind these.
        if not math.isnan(sum(powers)):
            self.means, self.means_slack_w = self._averager.add(now_s, powers, steady=steady)
        elif not steady:
            self.means = Powers()
