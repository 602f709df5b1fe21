"""Finds a number that the tape computes from the controls, and that the script has copied into a later step."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from math import isclose, isfinite

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import AdjFloat, Block, ReducedFunctional
from ufl.corealg.traversal import traverse_unique_terminals

from pde_tr.fem.recording import descendants, forms_in
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.problem.types import Expr
from pde_tr.tapes.blocks import describe, is_interpolation

# Fractions with denominators up to this come within round-off of one in 1e4 computed numbers. They are left out,
# since a typed number, such as a volume's share, may well equal them without being a copy.
DENOMINATOR = 10_000


def copied_numbers(functional: ReducedFunctional, needed: Sequence[Block]) -> Iterator[str]:
    """`needed` are the blocks that the objective depends on. A replay would keep such a number at its recorded value."""
    tape, is_needed = functional.tape, set(map(id, needed))
    reached = descendants(tape, [each.block_variable for each in functional.controls])
    computed: dict[float, Block] = {}
    for block in tape.get_blocks():
        for value in _fixed_numbers(block, reached) if computed and id(block) in is_needed else ():
            if source := computed.pop(abs(value), None):
                yield (
                    f"{describe(tape, block)} takes for fixed the number {abs(value):.6g}, which "
                    f"{describe(tape, source)} computes from the controls. To let it follow them, assign it without "
                    'float(...) to a Function in FunctionSpace(mesh, "R", 0). To fix it, compute it off the tape.'
                )
        for each in block.get_outputs():
            if isinstance(each.output, AdjFloat) and id(each) in reached and not _is_simple(float(each.output)):
                computed[abs(float(each.output))] = block


def _is_simple(value: float) -> bool:
    return not isfinite(value) or isclose(value, Fraction(value).limit_denominator(DENOMINATOR), rel_tol=NUMERICAL_ZERO)


def _fixed_numbers(block: Block, reached: set[int]) -> Iterator[float]:
    """Not the weights of an objective's terms: scripts scale those by their first values on purpose."""
    if isinstance(block, stock.FunctionAssignBlock):
        numbers = (each for each in block.get_dependencies() if isinstance(each.output, AdjFloat))
        yield from (float(each.output) for each in numbers if id(each) not in reached)
        expressions = [] if block.expr is None else [block.expr]
    elif is_interpolation(block):
        expressions = [block.form.argument_slots()[1]]
    else:
        expressions = [each.integrand() for form in forms_in(block) for each in form.integrals()]
        if isinstance(block, stock.AssembleBlock) and not block.form.arguments():
            expressions = [term for each in expressions for term in _unweighted(each)]
    for terminal in (terminal for each in expressions for terminal in traverse_unique_terminals(each)):
        if isinstance(terminal, fd.Constant):
            yield from terminal.values().tolist()
        elif isinstance(terminal, ufl.classes.RealValue):
            yield float(terminal)


def _unweighted(integrand: Expr) -> Iterator[Expr]:
    """The terms of an integrand, without their constant factors."""
    operands = integrand.ufl_operands
    varying = [each for each in operands if ufl.domain.extract_domains(each)]
    if isinstance(integrand, ufl.classes.Sum):
        yield from (term for each in operands for term in _unweighted(each))
    elif isinstance(integrand, ufl.classes.Product | ufl.classes.Division) and len(varying) == 1:
        yield from _unweighted(varying[0])
    else:
        yield integrand
