"""The model classes for which the paper proves that nothing need be grounded."""

from __future__ import annotations

from collections.abc import Iterator

from ldjt.lve.distinctions import references
from ldjt.lve.rules import Rules
from ldjt.model.members import Members
from ldjt.model.problem import Mapped, Reference, Tally, Template


def classes_of(rules: Rules) -> tuple[str, ...]:
    """Those of FO2, TFO2 and M1prv that hold."""
    templates = rules.original.templates
    if not all(map(_admitted, templates)):
        return ()
    fo2 = all(logvar_count(template) <= 2 for template in templates)
    slices = {step for template in rules.templates for step in _wide_slices(template)}
    unary = not any(is_wide(a) for template in templates for a in references(template.arguments))
    holds = {"FO2": fo2, "TFO2": fo2 and len(slices) < 2, "M1prv": unary}
    return tuple(name for name, true in holds.items() if true)


def is_wide(atom: Reference) -> bool:
    """Whether it has more than one logical variable."""
    names = {term.logvar if isinstance(term, Mapped) else term for term in atom.terms}
    return sum(isinstance(name, str) for name in names) > 1


def logvar_count(template: Template) -> int:
    """Counting formulas can all bind the same logical variable."""
    return len(template.scope.logvars) + any(isinstance(a, Tally) for a in template.arguments)


def _admitted(template: Template) -> bool:
    """No class admits listed tuples, or a counting formula over a two-argument atom."""
    tallies = [item for item in template.arguments if isinstance(item, Tally)]
    listed = any(each.scope.relations for each in (template, *tallies))  # type: ignore[attr-defined]
    return not listed and not any(map(is_wide, references(tallies)))


def _wide_slices(template: Template) -> Iterator[int]:
    """The slices of an inter-slice parfactor's two-argument atoms; a static one lies in both."""
    atoms = list(references(template.arguments))
    later = (template.steps or Members()) & Members.span(1)
    if later and any(atom.step != 0 for atom in atoms):
        for atom in filter(is_wide, atoms):
            yield from (-1, 0) if atom.step is None else {atom.step, max(atom.step, -1)}
