"""The quadrature that `assemble` chooses for a form, written into the form."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, preprocess_form
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_pre_traversal

from pde_tr.problem.types import Mesh, Symbolic

NOT_POLYNOMIAL = (
    classes.MathFunction,
    classes.Atan2,
    classes.BesselFunction,
    classes.Conditional,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
)
_PARALLEL: WeakKeyDictionary[Mesh, tuple[int, bool]] = WeakKeyDictionary()


def quadrature_in(parameters: Mapping[str, object]) -> dict[str, object]:
    """Those of the form compiler's parameters that change an integral's value."""
    return {key: value for key, value in parameters.items() if "quadrature_" in key and value != "auto"}


def with_rule(form: Symbolic, rule: Mapping[str, object]) -> Symbolic:
    """An integral's own settings win, as they do in the form compiler."""
    if isinstance(form, ufl.FormSum):
        parts = zip(form.components(), form.weights(), strict=True)
        return ufl.FormSum(*((with_rule(each, rule), weight) for each, weight in parts))
    if not isinstance(form, ufl.Form):
        return form
    return ufl.Form([each.reconstruct(metadata={**rule, **each.metadata()}) for each in form.integrals()])


def affine_meshes(form: ufl.Form) -> list[Mesh]:
    """Those of its integrals' meshes whose quadrilaterals or hexahedra have parallel sides. Collective."""
    meshes = dict.fromkeys(each.ufl_domain() for each in form.integrals())
    return [mesh for mesh in meshes if not mesh.ufl_cell().is_simplex and _has_parallel_sides(mesh)]


def pinned(form: ufl.Form, chosen: Mapping[str, object], affine: Sequence[Mesh]) -> ufl.Form:
    """The `chosen` settings override the estimate."""
    if any("Quadrature" in function.ufl_element().family() for function in form.coefficients()):
        return form  # such an element brings its own rule
    integrals = []
    for group, everywhere in _groups(form):
        metadata = {**chosen, **group[0].metadata()}
        parts = [(group, 0)] if "quadrature_degree" in metadata else _parts(group, everywhere, affine)
        for part, degree in parts:
            rule = {"quadrature_degree": min(degree, metadata.get("max_quadrature_degree", degree)), **metadata}
            integrals += [integral.reconstruct(metadata=rule) for integral in part]
    return ufl.Form(integrals)


def _groups(form: ufl.Form) -> Iterator[tuple[list[ufl.Integral], list[ufl.Integral]]]:
    """The integrals over one label, and those over everywhere that the form compiler adds to them there."""
    groups: dict[tuple[Hashable, Hashable], list[ufl.Integral]] = {}
    for integral in form.integrals():
        ids = integral.subdomain_id()
        kind = (integral.ufl_domain(), integral.integral_type(), repr(integral.metadata()))
        for label in ids if isinstance(ids, tuple) else [ids]:
            groups.setdefault((kind, label), []).append(integral.reconstruct(subdomain_id=label))
    for (shared, label), group in groups.items():
        yield group, [] if label == "everywhere" else groups.get((shared, "everywhere"), [])


def _parts(
    group: list[ufl.Integral], everywhere: list[ufl.Integral], affine: Sequence[Mesh]
) -> list[tuple[list[ufl.Integral], int]]:
    if all(map(_is_polynomial, group + everywhere)) or not everywhere:
        return _by_field(group, affine)
    # What holds everywhere is taken off this label, and put back at the degree of the sum.
    shared = [each.reconstruct(subdomain_id=group[0].subdomain_id()) for each in everywhere]
    if all(map(_is_polynomial, shared)) and _degree(shared, affine) <= min(
        degree for _, degree in _by_field(group, affine)
    ):
        return _by_field(group, affine)
    return _by_field(group + shared, affine) + _by_field([-each for each in shared], affine)


def _by_field(group: list[ufl.Integral], affine: Sequence[Mesh]) -> list[tuple[list[ufl.Integral], int]]:
    """Each field of a mixed test function has a kernel, and so a degree, of its own."""
    form, degree = ufl.Form(group), _degree(group, affine)
    space = form.arguments()[0].function_space() if len(form.arguments()) == 1 else ()
    if len(space) < 2 or all(map(_is_polynomial, group)):
        return [(group, degree)]
    degrees = [degree] * len(space)
    for block in split_form(form):
        integrals = preprocess_form(block.form, False).integrals() if isinstance(block.form, ufl.Form) else ()
        if not all(map(_is_polynomial, integrals)):  # otherwise a higher degree changes nothing
            degrees[block.indices[0]] = _degree(integrals, affine)
    if len(set(degrees)) == 1:
        return [(group, degrees[0])]
    (test,), entries = form.arguments(), np.repeat(degrees, [field.value_size for field in space])
    parts = []
    for each in sorted(set(degrees)):
        masked = ufl.as_vector([test[index] if own == each else 0 for index, own in enumerate(entries)])
        parts.append((list(preprocess_form(ufl.replace(form, {test: masked}), False).integrals()), each))
    return parts


def _degree(integrals: Sequence[ufl.Integral], affine: Sequence[Mesh]) -> int:
    degree = max(int(np.max(estimate_total_polynomial_degree(each.integrand()))) for each in integrals)
    of_geometry = int(np.max(compute_integrand_scaling_factor(integrals[0])[1]))
    is_exact = integrals[0].ufl_domain() in affine and all(map(_is_polynomial, integrals))
    return degree if is_exact else degree + of_geometry


def _is_polynomial(integral: ufl.Integral) -> bool:
    for node in unique_pre_traversal(integral.integrand()):
        if isinstance(node, classes.Power):
            base, power = node.ufl_operands
            varying = None if isinstance(power, classes.IntValue) and int(power) >= 0 else base * power
        else:
            varying = (
                node.ufl_operands[1]
                if isinstance(node, classes.Division)
                else node
                if isinstance(node, NOT_POLYNOMIAL)
                else None
            )
        if varying is not None and ufl.domain.extract_domains(varying):
            return False
    return True


def _has_parallel_sides(mesh: Mesh) -> bool:
    """Then quadrilaterals and hexahedra are affine, and the points that `assemble` adds for their geometry change nothing."""
    space, dimension = mesh.coordinates.function_space(), mesh.topological_dimension
    if mesh.extruded or space.cell_node_list.shape[1] != 2**dimension:
        return False
    version = mesh.coordinates.dat.dat_version
    if any(mesh.comm.allgather(_PARALLEL.get(mesh, (None,))[0] != version)):
        heights = mesh.coordinates.dat.data_ro_with_halos @ np.array([1.0, 0.618, 0.414])[: mesh.geometric_dimension]
        corners = heights[space.cell_node_list].reshape(-1, *[2] * dimension)
        twists = [
            np.diff(np.diff(corners, axis=one), axis=other).ravel()
            for one, other in combinations(range(1, dimension + 1), 2)
        ]
        _PARALLEL[mesh] = version, np.abs(twists).max(initial=0) <= 1e-13 * np.abs(heights).max(initial=0)
    return all(mesh.comm.allgather(_PARALLEL[mesh][1]))
