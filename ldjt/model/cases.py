"""A parfactor whose formulas test individuals, known maps or t, as one parfactor for each case."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ldjt.errors import TooLargeError
from ldjt.limits import MAX_FORMULA_SIZE
from ldjt.model.atoms import Applied, Atom, Count, free_logvars
from ldjt.model.census import Census
from ldjt.model.formulas import (
    COMPARISONS,
    FALSE,
    TRUE,
    Formula,
    Listed,
    LogVar,
    Membership,
    Name,
    Operation,
    Term,
    conjunction,
    conjuncts,
)
from ldjt.model.parfactors import Parfactor
from ldjt.model.potentials import Function
from ldjt.model.value import T, Value, rewrite, walk

_LEAVES = (Atom, Count, Term, Membership, Listed, Function)


def by_tests(parfactor: Parfactor, possible: Callable[[Parfactor], bool]) -> Iterator[Parfactor]:
    """The cases that are `possible`, each with its tests as constraints."""
    pending, examined = [parfactor], 0
    while pending:
        case = pending.pop()
        test = next(filter(_is_test, walk(case.potential, _LEAVES)), None)
        if not isinstance(test, Formula):
            yield case
            continue
        _check_cases(examined := examined + 1)
        for constraint, truth in ((~test, FALSE), (test, TRUE)):
            if possible(narrower := _constrained(case, constraint)):
                pending.append(narrower._replace(potential=_decided(case.potential, test, truth)))


def by_strata(parfactor: Parfactor, size: Count, census: Census) -> Iterator[Parfactor]:
    """A case for each stratum, if `size` compares a known map with something outside the count."""
    for part in conjuncts(size.condition):
        sides = part.operands if isinstance(part, Operation) and _is_test(part) else ()
        outer = [side for side in sides if free_logvars(side) not in ([], [size.logvar])]
        if len(outer) == 1 and isinstance(term := outer[0], LogVar | Applied):
            if not any(isinstance(side, Applied) for side in sides):
                continue
            population = census.population(term.domain.name)
            _check_cases(population.size)
            for name in map(Name, map(population.name_of, range(population.size))):
                potential = _replaced(parfactor.potential, size, _replaced(size, term, name))
                case = _constrained(parfactor, Operation("=", term, name))
                yield case._replace(potential=potential)
            return


def _check_cases(number: int) -> None:
    if number > MAX_FORMULA_SIZE:
        raise TooLargeError(f"a formula has more cases than the limit of {MAX_FORMULA_SIZE}")


def _is_test(part: Value) -> bool:
    if isinstance(part, Operation) and part.operator in COMPARISONS:
        return any(isinstance(side, Term) for side in part.operands)
    return isinstance(part, Membership | Listed)


def _constrained(parfactor: Parfactor, constraint: Formula) -> Parfactor:
    return parfactor._replace(where=conjunction([*conjuncts(parfactor.where), constraint]))


def _replaced(root: T, old: Formula, new: Formula) -> T:
    def change(part: Value) -> Value | None:
        if part._same(old):
            return new
        return part if part is not root and isinstance(part, _LEAVES) else None

    return rewrite(root, change)


def _decided(root: T, test: Formula, truth: Name) -> T:
    """Without the branches that are then dead, so that their atoms are no parents."""

    def change(part: Value) -> Value | None:
        if part._same(test):
            return truth
        if not isinstance(part, Operation):
            return part if isinstance(part, _LEAVES) else None
        operands = rewrite(part.operands, change)
        if part.operator == "if" and (operands[0] is TRUE or operands[0] is FALSE):
            return operands[1 if operands[0] is TRUE else 2]
        if part.operator == "!" and (operands[0] is TRUE or operands[0] is FALSE):
            return FALSE if operands[0] is TRUE else TRUE
        if part.operator in ("&", "|"):
            deciding, neutral = (FALSE, TRUE) if part.operator == "&" else (TRUE, FALSE)
            for one, other in (operands, operands[::-1]):
                if one is deciding or (one is neutral and (other is TRUE or other is FALSE)):
                    return one if one is deciding else other
        return part._replace(operands=operands)

    return rewrite(root, change)
