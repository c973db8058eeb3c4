"""Sampling a model of conditional tables forwards, parents first. This needs no inference."""

from __future__ import annotations

import functools
import graphlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ldjt.errors import ImpossibleEvidenceError
from ldjt.learning.worlds.assignment import Assignment
from ldjt.learning.worlds.backward import with_needs
from ldjt.learning.worlds.conditionals import Conditional
from ldjt.lve.budget import Budget
from ldjt.lve.distinctions import distinctions, references
from ldjt.lve.instances import Instantiator
from ldjt.lve.observations import Observations
from ldjt.lve.operators import require
from ldjt.lve.partition import Grain, Partition, take_census
from ldjt.lve.shapes import STATIC, Atom, prv_of
from ldjt.lve.shatter import Shatterer, Situation
from ldjt.model.formula_weights import MeasurementWeights
from ldjt.temporal.settings import Job
from ldjt.temporal.timeline import Timeline


class _Node(NamedTuple):
    """A PRV and its table; one without a table is uniform."""

    atom: Atom
    table: Conditional | None
    observed: bool


class Forward:
    """Raises `NotLifted` unless drawing each atom given its parents is exact.

    It is if each atom has at most one table, and no evidence says anything about a hidden parent.
    Only the `wanted` predicates are sure to get values.
    """

    def __init__(self, job: Job, wanted: Iterable[str]) -> None:
        self.job, structure, findings = job, job.structure, job.findings
        require(not findings.counts, "a count is observed")
        for rows in findings.rows:
            predicate = structure.predicates[rows.predicate]
            require(rows.likelihoods is None, "there is soft evidence")
            require(predicate.values or predicate.is_input, "a reading is observed")
        needs: dict[str, set[str]] = {}
        for template in structure.templates:
            if not isinstance(template.weights, MeasurementWeights):
                require(template.child is not None, "a parfactor is no conditional table")
                assert template.child is not None
                for child in references([template.arguments[template.child]]):
                    read = (atom.predicate for atom in references(template.arguments))
                    needs.setdefault(child.predicate, set()).update(read)
        found = distinctions(structure, findings)
        partitions = {
            name: Partition.of(name, each, take_census(each.size, found[name]), Grain.WHOLE)
            for name, each in structure.populations.items()
        }
        self.observations = Observations(structure, findings, partitions, (job.now, job.now))
        self._needed = with_needs([*wanted, *self.observations.logs], needs)
        self._shatterer = Shatterer(job.rules, partitions, Budget())
        self._tables = functools.cache(self._tables_of)
        plan = functools.cache(self._plan)
        runs = Timeline(job.rules, self.observations, frozenset()).runs(0, job.now + 1, job.now)
        self._legs = [(plan(situation), range(start, stop)) for situation, start, stop in runs]

    def _tables_of(self, number: int) -> list[Conditional]:
        template, binder = self.job.rules.templates[number], self._shatterer.binder
        if template.child is None:
            return []
        maker = Instantiator(self.job.rules, binder, {})
        bindings = list(binder.bindings(template.scope))
        require(all(maker.child(template, each) for each in bindings), "it defines no single atom")
        return [Conditional(template, binding, binder) for binding in bindings]

    def _plan(self, situation: Situation) -> list[_Node]:
        rules = self.job.rules
        maker = Instantiator(rules, self._shatterer.binder, dict(situation.sight))
        nodes: dict[Atom, _Node] = {}
        for table in (table for number in situation.active for table in self._tables(number)):
            child = table.child
            born = situation.first or child.predicate in rules.auxiliary
            require(child.lag == 0 or (child.lag == STATIC and born), "its table comes late")
            require(prv_of(child) not in nodes, "it has two tables")
            require(not rules.predicates[child.predicate].is_input, "an input has a table")
            observed = bool(maker.status(child))
            require(not observed or all(map(maker.absorbed, table.atoms())), "a child is observed")
            nodes[prv_of(child)] = _Node(child, table, observed)
        for prv in self._shatterer.born(maker, situation):
            if not maker.absorbed(prv):
                nodes.setdefault(prv, _Node(prv, None, bool(maker.status(prv))))
        parents = {
            prv: [each for each in map(prv_of, node.table.atoms()) if each in nodes]
            for prv, node in nodes.items()
            if node.table
        }
        try:
            order = list(
                graphlib.TopologicalSorter(dict.fromkeys(nodes, ()) | parents).static_order()
            )
        except graphlib.CycleError:
            require(False, "the tables form a cycle")
        return [nodes[prv] for prv in order if prv.predicate in self._needed]

    def walk(self, world: Assignment, after: Callable[[int], None]) -> None:
        """Fills the world, and calls `after` for each step once all that it reads has values."""
        depth = self.job.rules.depth
        for nodes, steps in self._legs:
            for step in steps:
                for node in nodes:
                    self._draw(world, step, node)
                after(step)
                world.forget((step - depth).__lt__)

    def _draw(self, world: Assignment, step: int, node: _Node) -> None:
        atom, table, observed = node
        tuples = world.choosing(atom.logvars if table is None else table.logvars)
        if table is None:
            scores = np.zeros((len(tuples.zeros), atom.size))
        else:
            scores = table.scores(world, step, tuples)
        if observed:
            given = world.observed(atom, np.array([step]), tuples).T
            scores = np.where(
                (given == np.arange(atom.size)) | (given == atom.size), scores, -np.inf
            )
            if scores.max(axis=1).min() == -np.inf:
                at = step + self.job.structure.first_step
                raise ImpossibleEvidenceError(
                    f"the evidence is impossible{f' at step {at}' * (atom.lag != STATIC)}: an "
                    f"observed value of {atom.predicate} has probability zero",
                    step=None if atom.lag == STATIC else at,
                )
        world.choose(atom, step, tuples, scores)
