"""Whether steps can go on for ever without grounding, and if not, what is at fault."""

from __future__ import annotations

from typing import NamedTuple

from ldjt.analysis.classes import is_wide, logvar_count
from ldjt.analysis.rehearsal import Rehearsal, Unbounded
from ldjt.errors import Place
from ldjt.lve.budget import OverBudget
from ldjt.lve.distinctions import references
from ldjt.lve.rules import Rules, plain_name
from ldjt.lve.shapes import STATIC, Atom
from ldjt.model.problem import Template
from ldjt.temporal.refusal import obstacles, spelled
from ldjt.temporal.stages import Stage, Stuck


class Fault(NamedTuple):
    """Why a model is not liftable: in plain words, and the PRV and the parfactor where known."""

    reason: str
    prv: str | None = None
    parfactor: str | None = None
    place: Place | None = None


def lifted_stages(rehearsal: Rehearsal) -> list[Stage] | Fault:
    """A lifted plan for every kind of step, or else what stands in its way."""
    faults = []
    for within in (False, True):
        planner = rehearsal.planner(within=within)
        try:
            return rehearsal.stages(planner)
        except Unbounded as growth:
            faults.append(_unbounded(rehearsal.rules, growth.stage))
        except Stuck as stuck:
            faults.append(_stuck(rehearsal.rules, stuck.reasons))
        except OverBudget:
            return Fault("the model tells so many individuals apart that it is as good as ground")
    return faults[0]


def _unbounded(rules: Rules, stage: Stage) -> Fault:
    carried = [prv for prv in obstacles(stage) if prv.predicate in _carried(rules)]
    if not carried:
        return _stuck(rules, stage.delayed)
    prv = carried[0]
    behind = (each for each in stage.delayed if each.predicate != prv.predicate)
    waiting = ", ".join(dict.fromkeys(map(spelled, behind))) or "its own earlier atoms"
    why = (
        "is static, so that every step needs it again"
        if prv.lag == STATIC
        else "is always needed by the next step"
    )
    return _fault(
        rules,
        prv,
        f"{spelled(prv)} has several logical variables and {why}. While it stays in the message, "
        f"no lifted operator can sum out {waiting}: either the interface grows with every step, "
        f"or {_domains(prv)} is grounded",
    )


def _stuck(rules: Rules, reasons: dict[Atom, str]) -> Fault:
    prv = max(reasons, key=lambda each: len(each.logvars))
    remedy = f", so {_domains(prv)} must be grounded" if prv.logvars else ""
    return _fault(rules, prv, f"no lifted operator sums out {spelled(prv)}: {reasons[prv]}{remedy}")


def _domains(prv: Atom) -> str:
    return " or ".join(dict.fromkeys(logvar.block.domain for logvar in prv.logvars))


def _carried(rules: Rules) -> set[str]:
    return {name for reach in rules.reaches for name, back in reach.items() if back}


def _fault(rules: Rules, prv: Atom, reason: str) -> Fault:
    name = plain_name(prv.predicate)

    def guilt(template: Template) -> tuple[int, ...]:
        """Holding the PRV in several slices weighs most, then carrying it over, then width."""
        own = [atom for atom in references(template.arguments) if atom.predicate == name]
        steps = {atom.step for atom in own if is_wide(atom)}
        carries = template.steps is not None and bool(steps - {0})
        return bool(own), len(steps), carries, logvar_count(template), len(own)

    template = max(rules.original.templates, key=guilt)
    return Fault(reason, spelled(prv), template.text, template.place)
