"""Objects in a water tank, from voltages on 32 electrodes (impedance tomography with the complete electrode model).

The control is the logarithm of the conductivity over the water's. `data` and `reference`, the tank with water alone, are
MATLAB files as the Kuopio Tomography Challenge 2023 published them. Without them, the data are simulated.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from scipy.io import loadmat
from scipy.io.matlab import MatReadError
from scipy.linalg import orth
from scipy.spatial import Delaunay

import pde_tr as tr

RADIUS, ELECTRODES, RINGS = 0.115, 32, 14
CONTACT = 1e-4  # the contact impedance times the water's conductivity, in metres


class Measurements(NamedTuple):
    currents: np.ndarray
    """A row for each injection."""
    pattern: np.ndarray
    """A row for each voltage, which weighs the electrodes' potentials."""
    voltages: np.ndarray


def mesh(comm: object = COMM_WORLD) -> MeshGeometry:
    """Rings of points that are closer near the wall, where each electrode and each gap has two edges."""
    points = [0j]
    for share in np.arange(1, RINGS + 1) / RINGS:
        count = round(4 * ELECTRODES * share * (0.6 + 0.4 * share**2))
        points += list(1j * RADIUS * share * (1.25 - share / 4) * np.exp(2j * pi * np.arange(count) / count))
    corners = np.column_stack([np.real(points), np.imag(points)])
    disk = Mesh(plex_from_cell_list(2, Delaunay(corners).simplices, corners, comm), comm=comm)
    x, edges, marks = SpatialCoordinate(disk), FunctionSpace(disk, "HDiv Trace", 0), []
    for angle in pi / 2 + 2 * pi * np.arange(ELECTRODES) / ELECTRODES:
        is_on = dot(x, Constant([cos(angle), sin(angle)])) > RADIUS * cos(pi / (2 * ELECTRODES))
        marks.append(Function(edges).interpolate(conditional(is_on, 1, 0)))
    return RelabeledMesh(disk, marks, list(range(1, ELECTRODES + 1)))


def injections(
    mesh: MeshGeometry, conductivity: Any, impedance: Any, control: Any, run: Measurements, weight: Any, *more: Any
) -> list[tr.Problem]:
    W = MixedFunctionSpace([FunctionSpace(mesh, "CG", 1), *[FunctionSpace(mesh, "R", 0)] * ELECTRODES])
    state, area = Function(W, name="potential"), Constant(assemble(1 * dx(mesh)))
    (u, *U), (v, *V) = split(state), TestFunctions(W)
    # The currents add up to zero, so the term in U[0] only says where the ground is.
    operator = (conductivity * inner(grad(u), grad(v)) + U[0] * V[0] / area) * dx(degree=2)
    operator += sum((u - U[i]) * (v - V[i]) / impedance * ds(i + 1, degree=2) for i in range(ELECTRODES))
    seen, weights = dot(as_matrix(run.pattern.tolist()), as_vector(U)), np.broadcast_to(weight, run.voltages.shape)
    problems: list[tr.Problem] = []
    for currents, voltages, own in zip(run.currents, run.voltages, weights / float(area), strict=True):
        residual = operator - dot(Constant(currents), as_vector(V)) / area * dx(degree=0)
        objective = [tr.Observation(seen, voltages, weight=own), *(() if problems else more)]
        problems.append(tr.Problem(state=state, control=control, residual=residual, objective=objective))
    return problems


def simulated(m: Function, water: float, impedance: float, run: Measurements) -> np.ndarray:
    """Voltages are linear in the currents, so a basis of the injections is enough."""
    _, sizes, basis = np.linalg.svd(run.currents, full_matrices=False)
    basis = basis[sizes > 1e-8 * sizes[0]]
    blank = Measurements(basis, run.pattern, np.zeros((len(basis), len(run.pattern))))
    problems = injections(m.function_space().mesh(), Constant(water) * exp(m), Constant(impedance), m, blank, 1.0)
    potentials = [[float(each) for each in state.subfunctions[1:]] for state in tr.simulate(problems).state]
    return run.currents @ basis.T @ np.array(potentials) @ run.pattern.T


def independent(run: Measurements) -> Measurements:
    """Orthogonal combinations of the injections that lack the same voltages. They hold all that the data say."""
    gaps, groups = np.unique(np.isnan(run.voltages), axis=0, return_inverse=True)
    currents, voltages = [], []
    for rows in (groups == index for index, gap in enumerate(gaps) if not gap.all()):
        shares = orth(run.currents[rows], rcond=1e-8).T
        currents += list(shares @ run.currents[rows])
        voltages += list(shares @ run.voltages[rows])
    return Measurements(np.array(currents), run.pattern, np.array(voltages))


def read(path: str) -> Measurements:
    try:
        file = loadmat(path)
        currents, voltages = (file[key if key in file else key + "ref"].astype(float) for key in ("Inj", "Uel"))
        pattern = file["Mpat"].T.astype(float)
        return Measurements(currents.T, pattern, voltages.reshape(currents.shape[1], len(pattern)))
    except (OSError, ValueError, KeyError, TypeError, MatReadError) as error:
        raise tr.ProblemError(
            f"{path} is no recording of the tank ({error}). Give a MATLAB file with Inj, Mpat and a Uel for each pair."
        ) from None


@cache
def made_up() -> tuple[Measurements, Measurements]:
    """A plastic and a metal rod, on a finer mesh and with noise."""
    own, unit = MeshHierarchy(mesh(COMM_SELF), 1)[-1], np.eye(ELECTRODES)
    run = Measurements((unit - np.roll(unit, 6, axis=1))[::2], (unit - np.roll(unit, 1, axis=1))[:-1], np.zeros(0))
    x, y = SpatialCoordinate(own)
    rods = [conditional((x - a) ** 2 + (y - b) ** 2 < 0.025**2, 1, 0) for a, b in [(-0.04, 0.03), (0.05, -0.02)]]
    m, generator = Function(FunctionSpace(own, "CG", 1)), np.random.default_rng(0)
    clean = [simulated(m.interpolate(Constant(contrast) * (rods[1] - rods[0])), 0.8, 1e-4, run) for contrast in (3, 0)]
    data, reference = (run._replace(voltages=each + generator.normal(0, 0.002, each.shape)) for each in clean)
    return data, reference


def problem(
    mesh: MeshGeometry,
    data: str = "",
    reference: str = "",
    noise: float = 0.02,
    sigma: float = 1.0,
    length: float = RADIUS,
) -> list[tr.Problem]:
    if bool(data) != bool(reference):
        raise tr.ProblemError("data and reference belong together. Give both files, or neither.")
    objects, empty = (read(data), read(reference)) if data else made_up()
    if objects.pattern.shape != empty.pattern.shape or not np.array_equal(objects.currents, empty.currents):
        raise tr.ProblemError("data and reference have other injections or voltages. Give two recordings of one kind.")
    m = Function(FunctionSpace(mesh, "CG", 1), name="log_conductivity")
    unit = simulated(m, 1.0, CONTACT, empty)
    known = ~np.isnan(empty.voltages)
    water = float(unit[known] @ unit[known] / (unit[known] @ empty.voltages[known]))
    # What the model misses of the empty tank, it misses with the objects too.
    corrected = objects._replace(voltages=objects.voltages - empty.voltages + unit / water)
    prior = tr.Prior(m, sigma=sigma, length=length)
    return injections(
        mesh, Constant(water) * exp(m), Constant(CONTACT / water), m, independent(corrected), 1 / noise**2, prior
    )
