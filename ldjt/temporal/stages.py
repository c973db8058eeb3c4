"""The plan of one step: from the α message and the step's parfactors to the next α message.

Extension is delay: a PRV that cannot be eliminated yet, or that the route would rather not
eliminate, stays in the message.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ldjt.lve.bindings import Binding
from ldjt.lve.count_evidence import OBSERVED_COUNT
from ldjt.lve.elimination import Options, Site
from ldjt.lve.order import Outcome, counted_within, eliminate_all
from ldjt.lve.shapes import Atom, Parfactor, prv_of, timeless
from ldjt.lve.shatter import Shatterer, Situation
from ldjt.lve.split import Refinement, split
from ldjt.plan import steps
from ldjt.plan.arithmetic import Row
from ldjt.plan.cost import Cost, cost_of
from ldjt.plan.gradient import gradients
from ldjt.plan.tables import Slot, Table, Tensor
from ldjt.temporal.messages import Form, Message, form_of, gathered
from ldjt.temporal.routes import Route

# The tables of a message whose β is computed; None for all.
Mask = frozenset[int] | None


class Stuck(Exception):
    """No lifted operator eliminates these PRVs, for the reasons given."""

    def __init__(self, reasons: dict[Atom, str]) -> None:
        super().__init__(reasons)
        self.reasons = reasons


@dataclass(eq=False)
class Stage:
    """`outputs` fill the slots of `after`; `raw` are the same tables before normalisation.

    Z is the product of all stages' numbers. `totals` sums them up as those that are constant,
    the powers of single individuals' weights, and the rest. `delayed` says what waits, and why.
    """

    before: Message
    after: Message
    outputs: list[Table]
    raw: list[Table]
    outcome: Outcome
    probes: list[tuple[Binding, Tensor]] = field(default_factory=list)
    delayed: dict[Atom, str] = field(default_factory=dict)

    @functools.cached_property
    def totals(self) -> list[Table]:
        every = self.outcome.numbers + self.outcome.raised
        kinds = [
            [number for number in every if number.table.constant],
            *(
                [n for n in each if not n.table.constant]
                for each in (self.outcome.raised, self.outcome.numbers)
            ),
        ]
        return [steps.Contract((), (), *numbers) for numbers in kinds]

    @functools.cached_property
    def cost(self) -> Cost:
        return cost_of([*self.outputs, *self.totals])

    @functools.cached_property
    def sites(self) -> dict[Atom, list[Site]]:
        """Where each PRV is eliminated, by its timeless form."""
        found: dict[Atom, list[Site]] = {}
        for site in self.outcome.sites:
            found.setdefault(timeless(site.prv), []).append(site)
        return found

    def adjoint(
        self, anchors: Sequence[Table], masks: tuple[Mask, Mask] = (None, None)
    ) -> tuple[list[Row], Row, dict[Table, Table]]:
        """The stage run backwards: its inputs (α, then β), the β before it, and ∂ log Z/∂anchor."""
        incoming: list[Table] = [Slot(table.size) for table in self.outputs]
        seeds = [(self.outputs[i], incoming[i]) for i in _masked(masks[1], len(incoming))]
        seeds += self.outcome.seeds()
        slots = self.before.slots
        found = gradients(seeds, [*anchors, *(slots[i] for i in _masked(masks[0], len(slots)))])
        # A β that nobody needs may hold anything.
        return [slots, incoming], [found.get(slot, slot) for slot in slots], found


def _masked(mask: Mask, count: int) -> Iterable[int]:
    return range(count) if mask is None else sorted(mask)


class Planner:
    """Plans each kind of step once. No table may have more than `limit` entries."""

    # Whether what waits is sooner or later merged away.
    forgets = False

    def __init__(self, shatterer: Shatterer, route: Route, options: Options, limit: float) -> None:
        self.shatterer, self.route, self.options, self.limit = shatterer, route, options, limit
        self.empty = Message()
        # The domains on which it would count the interface, and whether it would within someone.
        self.counted: set[str] = set()
        self.held_back = False
        # What has been compiled from these stages, for whoever runs them.
        self.machines: dict[bool, Any] = {}
        self.stages: dict[tuple[Message, Situation | None, frozenset[Atom] | None], Stage] = {}
        self._messages: dict[tuple[Form, ...], Message] = {(): self.empty}

    def step(self, before: Message, situation: Situation, barren: frozenset[Atom] | None) -> Stage:
        """If `barren` is None, nothing is dropped, not even a leaf whose rows sum to one."""
        key = before, situation, barren
        if (stage := self.stages.get(key)) is None:
            stage = self.stages[key] = self.plan_step(before, situation, barren)
        return stage

    def closing(self, before: Message) -> Stage:
        """The stage after the last step, which eliminates all that is left."""
        key = before, None, None
        if (stage := self.stages.get(key)) is None:
            self.shatterer.budget.pause()
            outcome = self.eliminate(before.factors, lambda prv: True)
            if outcome.factors:
                raise Stuck(outcome.stuck)
            stage = self.stages[key] = Stage(before, self.empty, [], [], outcome)
        return stage

    def refining(self, before: Message, refinement: Refinement) -> Stage:
        """The stage that restates a message from coarser partitions on the planner's own."""
        factors = [part for factor in before.factors for part in split(factor, refinement)]
        return self.send(before, self.eliminate(factors, lambda prv: False), shift=0)

    def eliminate(
        self,
        factors: Iterable[Parfactor],
        doomed: Callable[[Atom], bool],
        allowed: Callable[[Site, list[Parfactor]], bool] = lambda site, factors: True,
        *,
        patient: bool = False,
    ) -> Outcome:
        return eliminate_all(
            factors,
            doomed,
            self.options,
            allowed=allowed,
            limit=self.limit,
            budget=self.shatterer.budget,
            patient=patient,
        )

    def plan_step(
        self, before: Message, situation: Situation, barren: frozenset[Atom] | None
    ) -> Stage:
        self.shatterer.budget.pause()
        reach = dict(situation.reach)

        def kept(prv: Atom) -> bool:
            return max(prv.lag, 0) < reach.get(prv.predicate, 0)

        def spare(prv: Atom) -> bool:
            return barren is not None and not kept(prv) and prv not in self.options.watched

        key = situation, barren, self.options.watched
        if (piece := self.shatterer.slices.get(key)) is None:
            piece = self.shatterer.slice(situation, barren or frozenset(), spare)
            self.shatterer.slices[key] = piece
        allowed = functools.partial(self.allows, kept, reach)
        patient = self.route.unrolled or bool(self.route.history)
        factors = [*before.factors, *piece.factors]
        outcome = self.eliminate(factors, lambda prv: not kept(prv), allowed, patient=patient)
        if any(factor.pin for factor in outcome.factors):
            raise Stuck(outcome.stuck)
        stage = self.send(before, outcome, shift=1)
        stage.probes, stage.delayed = piece.probes, outcome.stuck
        return stage

    def allows(
        self,
        kept: Callable[[Atom], bool],
        reach: dict[str, int],
        site: Site,
        factors: list[Parfactor],
    ) -> bool:
        prv, route = site.prv, self.route
        if prv.predicate.startswith(OBSERVED_COUNT):
            return True
        newly = _counted([site.result]) - _counted(factors)
        if route.unrolled:
            return prv.lag == 0 and len(factors) < 3 and not newly and site.counted is None
        counted = {domain for each, domain in newly if each.predicate in reach}
        self.counted |= counted
        if counted & route.history:
            return False
        if not route.within and any(
            map(kept, counted_within([site.result]) - counted_within(factors))
        ):
            self.held_back = True
            return False
        return True

    def send(self, before: Message, outcome: Outcome, *, shift: int) -> Stage:
        """Makes what is left of an elimination the next message."""
        self.shatterer.budget.spend(2 * len(outcome.factors))
        raw = gathered(outcome.factors)
        factors = raw if self.options.exact else [outcome.normalise(factor) for factor in raw]
        forms = tuple(form_of(factor.renamed({}, shift)) for factor in factors)
        return Stage(before, self.message(forms), _tables(factors), _tables(raw), outcome)

    def message(self, forms: tuple[Form, ...]) -> Message:
        if forms not in self._messages:
            self._messages[forms] = Message.shaped(forms)
        return self._messages[forms]


def _tables(factors: Sequence[Parfactor]) -> list[Table]:
    return [factor.tensor.table for factor in factors]


def _counted(factors: Iterable[Parfactor]) -> set[tuple[Atom, str]]:
    counts = (count for factor in factors for count in factor.counts())
    return {(prv_of(atom), count.block.domain) for count in counts for atom in count.atoms}
