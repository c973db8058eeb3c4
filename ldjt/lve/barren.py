"""Dropping what sums to exactly one: conditional tables of PRVs that nothing depends on."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Collection, Sequence

from ldjt.lve.bindings import Binding
from ldjt.lve.distinctions import references
from ldjt.lve.instances import Instance, Instantiator
from ldjt.lve.shapes import STATIC, Atom, timeless
from ldjt.model.members import Members
from ldjt.model.problem import Reference, Tally, Template


class Ancestry:
    """Which temporal PRVs are defined by conditional tables alone, and from which parents."""

    def __init__(self, maker: Instantiator) -> None:
        # The PRVs, and whole predicates, that are needed whatever is observed or asked.
        self.needed: set[Atom | str] = set()
        self.parents: dict[Atom, list[Atom | str]] = {}
        self._same_step: dict[Atom, list[Atom | str]] = {}
        self._steps: dict[Atom, Members] = {}
        for template in maker.rules.templates:
            conditional = template.child is not None or template.numbers
            if conditional or len(template.scope.logvars) < 2:
                for binding in maker.binder.bindings(template.scope):
                    self._enter(maker, template, binding)
            else:
                self.needed.update(atom.predicate for atom in references(template.arguments))
        self._by_predicate: dict[str, list[Atom]] = {}
        for prv in self.parents:
            self._by_predicate.setdefault(prv.predicate, []).append(prv)

    def _enter(self, maker: Instantiator, template: Template, binding: Binding) -> None:
        def node(item: Reference | Tally, atom: Reference) -> Atom | str:
            whole = isinstance(item, Tally)
            return atom.predicate if whole else timeless(maker.binder.atom(atom, binding))

        child, arguments = maker.child(template, binding), template.arguments
        if child is None or child.lag == STATIC:
            self.needed.update(
                node(item, atom) for item in arguments for atom in references([item])
            )
            return
        assert template.steps is not None
        if template.steps & self._steps.get(child, Members()):
            self.needed.add(child)
        self._steps[child] = template.steps | self._steps.get(child, Members())
        parents = self.parents.setdefault(child, [])
        for item in (item for place, item in enumerate(arguments) if place != template.child):
            for atom in references([item]):
                parents.append(node(item, atom))
                if atom.step == 0:
                    self._same_step.setdefault(child, []).append(parents[-1])

    def _defined(self, parent: Atom | str) -> list[Atom]:
        if isinstance(parent, str):
            return self._by_predicate.get(parent, [])
        return [parent] if parent in self.parents else []

    @functools.cached_property
    def _cyclic(self) -> list[Atom]:
        """Tables that depend on each other within a step need not sum to one together."""
        above = {
            c: [p for each in ps for p in self._defined(each)] for c, ps in self._same_step.items()
        }
        children = Counter(parent for parents in above.values() for parent in parents)
        free = [prv for prv in self.parents if not children[prv]]
        for prv in free:
            for parent in above.get(prv, ()):
                children[parent] -= 1
                if not children[parent]:
                    free.append(parent)
        return [prv for prv in self.parents if children[prv]]

    def barren(self, wanted: Collection[Atom | str]) -> frozenset[Atom]:
        """The PRVs that are no ancestors of the wanted PRVs and predicates, at any step."""
        alive: set[Atom | str] = set()
        stack: list[Atom | str] = [*wanted, *self.needed, *self._cyclic]
        while stack:
            if (each := stack.pop()) not in alive:
                alive.add(each)
                stack += (
                    self._defined(each) if isinstance(each, str) else self.parents.get(each, [])
                )
        return frozenset(self.parents.keys() - alive)


def peel(
    instances: Sequence[Instance], spare: Callable[[Atom], bool]
) -> tuple[list[Instance], set[Atom]]:
    """Drops, leaves first, the instances whose child is `spare` and occurs nowhere else."""
    mentions = Counter(prv for each in instances for factor in each.factors for prv in factor.prvs)
    defining = {
        each.child: each
        for each in instances
        if each.child and each.child in each.factors[0].prvs and spare(each.child)
    }
    dropped: set[Atom] = set()
    ready = [prv for prv in defining if mentions[prv] == 1]
    for prv in ready:
        dropped.add(prv)
        for parent in (p for factor in defining[prv].factors for p in factor.prvs):
            mentions[parent] -= 1
            if mentions[parent] == 1 and parent in defining and parent not in dropped:
                ready.append(parent)
    return [each for each in instances if each.child not in dropped], dropped
