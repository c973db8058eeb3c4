"""The online engine with a window, and with TAMe if asked. Coarser twins estimate its error."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from ldjt.errors import LdjtError, TooLargeError
from ldjt.lve.distinctions import references
from ldjt.model.problem import Findings, Question, Structure
from ldjt.plan.weights import Array
from ldjt.temporal.approximate.choice import WindowChooser, merges
from ldjt.temporal.approximate.estimate import counted_span, gap, report
from ldjt.temporal.approximate.methods import Method, TAMe
from ldjt.temporal.approximate.tame import merge_similar
from ldjt.temporal.memory import peak_bytes
from ldjt.temporal.schedule import Schedule
from ldjt.temporal.settings import Checkpoint, Job, Settings
from ldjt.temporal.solve import Solution
from ldjt.temporal.stream import Stream

# The first window has this many steps more than the interface.
_FIRST = 2
# It is widened at this share of the tolerance, since what is merged cannot be taken back.
_MARGIN = 0.25
# The twin that judges TAMe has a radius this many times as large: four times, as an angle.
_COARSER = 16
# Grounding is exact whatever the evidence, and is preferred if no step takes longer than this.
_CHEAP_STEP = 2e-3
_GROUND_SEARCH = 0.3


def require_approximable(settings: Settings) -> None:
    if settings.exact:
        raise LdjtError("answers cannot be both exact fractions and approximate: choose one")
    if settings.maximum:
        raise LdjtError("the most probable world cannot be approximated: a window averages")


@dataclass(frozen=True)
class _Trace:
    """What has happened so far: whether a cause has waited or been merged, and TAMe's worst move."""

    waited: bool = False
    windowed: bool = False
    shift: float = 0.0


class FixedStream(Stream):
    """A stream with a window of one width, and with `tame` if that is given."""

    def __init__(
        self, structure: Structure, settings: Settings, lag: int | None, tame: TAMe | None
    ) -> None:
        super().__init__(structure, settings, lag)
        self.narrowest = max([1, *self._state.rules.lags.values()])
        self.width, self.tame, self.trace = self.narrowest + _FIRST, tame, _Trace()
        self.bytes = 0.0

    def twin(self, width: int, tame: TAMe | None) -> FixedStream:
        twin = FixedStream.__new__(FixedStream)
        twin.__dict__.update(self.__dict__, width=width, tame=tame, twins={})
        twin._forget()
        return twin

    def resize(self, width: int) -> None:
        self.width = width
        self._forget()

    def choose(self, job: Job) -> Schedule:
        chooser = WindowChooser(job, self.settings, self.planners, width=self.width)
        schedule = self._ground(job) or chooser.windowed() or chooser.fallback()
        waits = any(stage.delayed for stage in schedule.stages)
        self.trace = replace(
            self.trace,
            waited=self.trace.waited or waits,
            windowed=self.trace.windowed or merges(schedule),
        )
        if job.onward:
            self.bytes = peak_bytes(schedule)
        return schedule

    def _ground(self, job: Job) -> Schedule | None:
        if job.origin is not None:
            return None
        chooser = WindowChooser(job, self.settings)
        routes = sorted(chooser.routes(), key=lambda route: -len(route.ground))[:1]
        found = chooser.within(_GROUND_SEARCH, [route for route in routes if route.ground])
        if found is None or found.growing:
            return None
        slowest = max(stage.cost.seconds for stage in found.planner.stages.values())
        return found if slowest < _CHEAP_STEP else None

    def merged(self, checkpoint: Checkpoint) -> Checkpoint:
        checkpoint, tame = super().merged(checkpoint), self.tame
        if tame is None or checkpoint.step // tame.every == self.now // tame.every:
            return checkpoint
        checkpoint, shift = merge_similar(checkpoint, tame.radius, tame.significance)
        self.trace = replace(self.trace, shift=max(shift, self.trace.shift))
        return checkpoint

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        state, arrays = super().state()
        return state | {"width": self.width, "trace": vars(self.trace)}, arrays

    def load(self, state: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        super().load(state, arrays)
        self.width = int(state.get("width", self.width))
        self.trace = _Trace(**state.get("trace", {}))


class ApproximateStream(FixedStream):
    """Runs beside a twin with a narrower window, and under TAMe one with a larger radius.

    A twin starts when it would first differ. Once the narrower one strays too far, this stream
    takes its place and widens; the gap up to then is remembered in `debts`, by step.
    """

    def __init__(
        self, structure: Structure, settings: Settings, lag: int | None, method: Method
    ) -> None:
        require_approximable(settings)
        tame, window = (method, method.window) if isinstance(method, TAMe) else (None, method)
        super().__init__(structure, settings, lag, tame)
        self.method, self.window = method, window
        self.width = min(self.width, max(window.max_steps, self.narrowest + 1))
        self.twins: dict[str, FixedStream] = {}
        self.debts: tuple[tuple[int, float, float], ...] = ()

    def copy(self) -> Self:
        other = type(self).__new__(type(self))
        twins = {name: each.twin(each.width, each.tame) for name, each in self.twins.items()}
        other.__dict__.update(self.__dict__, twins=twins)
        other._forget()
        return other

    def _new_twin(self, name: str) -> FixedStream:
        if name == "window" or self.tame is None:
            return self.twin(self.width - 1, self.tame)
        return self.twin(
            self.width, replace(self.tame, radius=min(_COARSER * self.tame.radius, 0.9))
        )

    def _twin_names(self) -> list[str]:
        return ["window"] * self.trace.waited + ["tame"] * bool(self.trace.shift)

    def observe(self, structure: Structure, findings: Findings) -> None:
        self._update(lambda stream: Stream.observe(stream, structure, findings))

    def advance(self, steps: int = 1) -> None:
        self._update(lambda stream: Stream.advance(stream, steps))

    def _update(self, change: Callable[[Stream], None]) -> None:
        """Changes all streams or none. If the window no longer fits, it is narrowed."""
        before, now = self.copy(), self.now
        try:
            drifts = self._drifts()
            change(self)
            for name in self._twin_names():
                change(self.twins.setdefault(name, self.twins.get(name) or before._new_twin(name)))
        except BaseException as error:
            self.__dict__.update(before.__dict__)
            roomier = self.trace.waited and self.width > self.narrowest + 1
            if not (isinstance(error, TooLargeError) and roomier):
                raise
            self._narrowed(change)
            return
        steps = max(1, self.now - now)
        found = self._drifts()
        self._judge({name: abs(each - drifts.get(name, 0)) / steps for name, each in found.items()})

    def _narrowed(self, change: Callable[[Stream], None]) -> None:
        narrower = self.copy()
        for stream in (narrower, *narrower.twins.values()):
            stream.resize(stream.width - 1)
        narrower._update(change)
        self.__dict__.update(narrower.__dict__)

    def _drifts(self) -> dict[str, float]:
        """How far each twin's log Z is from this stream's, as far as both are worked out."""
        return {name: _known_log_z(self) - _known_log_z(twin) for name, twin in self.twins.items()}

    def _judge(self, gaps: Mapping[str, float]) -> None:
        """Widens the window, unless TAMe's error is the larger one."""
        enough = max(_MARGIN * self.window.tolerance, gaps.get("tame", 0.0))
        if gaps.get("window", 0.0) <= enough or self._limit() or "window" not in self.twins:
            return
        if self.debts and self.debts[-1][0] == self.now:
            return
        self.debts += ((self.now, gaps["window"], abs(self._drifts()["window"])),)
        self.twins["window"] = self.twin(self.width, self.tame)
        for stream in (self, *(twin for name, twin in self.twins.items() if name != "window")):
            stream.resize(self.width + (stream is self))

    def _limit(self) -> str | None:
        if self.width >= self.window.max_steps:
            return "max_steps"
        # The step at least doubles, and the twins need their share.
        return "memory" if 2 * (1 + len(self.twins)) * self.bytes > self.settings.memory else None

    def ask(self, asked: Sequence[Question]) -> Solution:
        trace = self.trace
        try:
            solution = super().ask(asked)
            windowed, names = self.trace.windowed, self._twin_names()
        finally:
            self.trace = trace
        if not (windowed or trace.shift):
            return solution
        twins = {name: self.twins.get(name) or self._new_twin(name) for name in names}
        extra = 2 * counted_span(asked, self.now, self.window.max_steps) if windowed else 0
        if extra:
            solution = self.twin(self.width + extra, self.tame).ask(asked)
            twins = {name: each.twin(each.width + extra, each.tame) for name, each in twins.items()}
        others = {name: twin.ask(asked) for name, twin in twins.items()}
        gaps = {name: gap(solution, other) for name, other in others.items()}
        earliest = min([self.now, *map(self._reach_of, asked)])
        inherited = [size for step, size, _ in self.debts if earliest <= step + self.width]
        personal = any(atom.terms for each in asked for atom in references(each.items))
        error = max([*gaps.values(), *inherited, trace.shift * personal])
        log_z_gaps = [abs(solution.log_z - other.log_z) for other in others.values()]
        more: dict[str, Any] = {}
        if self.tame is not None:
            more = {"groups": self._groups(), "largest_shift": trace.shift}
        solution.approximate = report(
            self.method,
            self.width + extra if windowed else None,
            error,
            math.fsum([*log_z_gaps, *(drift for _, _, drift in self.debts)]),
            limited_by=self._limit() if error > self.window.tolerance else None,
            **more,
        )
        self._judge(gaps)
        return solution

    def _groups(self) -> int:
        checkpoint = self._state.marks[-1].checkpoint
        return sum(len(each.sizes) for each in checkpoint.partitions.values()) if checkpoint else 0

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        state, own = super().state()
        arrays = dict(own)
        state |= {"debts": [list(each) for each in self.debts], "twins": {}}
        for name, twin in self.twins.items():
            state["twins"][name], theirs = twin.state()
            arrays |= {f"{name}-{key}": array for key, array in theirs.items()}
        return state, arrays

    def load(self, state: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        super().load(state, arrays)
        self.debts = tuple((int(a), float(b), float(c)) for a, b, c in state.get("debts", ()))
        for name, stored in state.get("twins", {}).items():
            prefix = f"{name}-"
            theirs = {
                key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)
            }
            self.twins[name] = self._new_twin(name)
            self.twins[name].load(stored, theirs)


def _known_log_z(stream: Stream) -> float:
    state = stream._state
    return stream._logged(state.marks[-1].weight if state.ahead is None else state.ahead.z)


def open_stream(
    structure: Structure, settings: Settings, lag: int | None, method: Method
) -> Stream:
    return ApproximateStream(structure, settings, lag, method)


def restore_stream(
    structure: Structure,
    settings: Settings,
    state: Mapping[str, Any],
    arrays: Mapping[str, Array],
    method: Method,
) -> Stream:
    stream = open_stream(structure, settings, state["lag"], method)
    stream.load(state, arrays)
    return stream
