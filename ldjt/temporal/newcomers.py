"""Whether individuals who first appear late in a stream can be taken in."""

from __future__ import annotations

from collections.abc import Iterable

from ldjt.lve.distinctions import references
from ldjt.model.members import Members
from ldjt.model.problem import Counts, Reference, Structure, Tally, Template


def objection(structure: Structure, domain: str, counts: Iterable[Counts]) -> str | None:
    """Why one more individual could change earlier answers, or None if it cannot.

    It cannot if its atoms only follow from others by conditional tables, or touch no others.
    """
    tallies = [(f"the evidence {each.text}", each.tally) for each in counts]
    for template in structure.templates:
        tallies += [
            (_name(template), item) for item in template.arguments if isinstance(item, Tally)
        ]
    for name, tally in tallies:
        if tally.scope.logvars[0][1] == domain:
            return f"{name} counts its individuals"
    own = [each for each in structure.templates if domain in dict(each.scope.logvars).values()]
    coupling = next((each for each in own if not is_private(structure, each)), None)
    if coupling is None:
        return None
    for template in own:
        if not _conditional(structure, template, own):
            return f"{_name(template)} gives them weight, and {_name(coupling)} ties them to others"
    return None


def _name(template: Template) -> str:
    return f"the parfactor at {template.place}" if template.place else f"`{template.text}`"


def is_private(structure: Structure, template: Template) -> bool:
    """Whether it is on one individual's atoms alone, besides inputs."""
    names = [name for name, _ in template.scope.logvars]
    atoms = references(template.arguments)
    random = (atom for atom in atoms if not structure.predicates[atom.predicate].is_input)
    return len(names) == 1 and all(atom.terms == (names[0],) for atom in random)


def _conditional(structure: Structure, template: Template, others: Iterable[Template]) -> bool:
    if any(not structure.predicates[atom.predicate].is_input for atom in template.numbers):
        return True
    child = _child(template)
    if child is None or not {name for name, _ in template.scope.logvars} <= set(child.terms):
        return False
    return not any(other is not template and _overlap(template, other) for other in others)


def _child(template: Template) -> Reference | None:
    item = None if template.child is None else template.arguments[template.child]
    return item if isinstance(item, Reference) else None


def _overlap(template: Template, other: Template) -> bool:
    """Whether both may define one atom, so that their product need not sum to one."""
    mine, theirs = _child(template), _child(other)
    if mine is None or theirs is None or mine.predicate != theirs.predicate:
        return False
    sets = [dict(each.scope.members) for each in (template, other)]
    for first, second in zip(mine.terms, theirs.terms, strict=True):
        if (
            first in sets[0]
            and second in sets[1]
            and not sets[0][str(first)] & sets[1][str(second)]
        ):
            return False
    return bool(_steps(template, mine) & _steps(other, theirs))


def _steps(template: Template, child: Reference) -> Members:
    return (
        template.steps
        if child.relative and template.steps is not None
        else Members.of([child.step or 0])
    )
