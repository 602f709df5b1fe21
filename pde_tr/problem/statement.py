"""The classes in which a user states a problem."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from importlib import import_module
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

from pde_tr.errors import ProblemError
from pde_tr.problem.arrays import convert_fields
from pde_tr.problem.arrays import is_list as is_list
from pde_tr.problem.measurements import arranged
from pde_tr.problem.no_arithmetic import NoArithmetic

if TYPE_CHECKING:  # importing pde_tr must not start Firedrake
    import firedrake as fd
    import ufl
    from numpy.typing import ArrayLike

    from pde_tr.problem.types import Expr, Given, SolverOptions, Symbolic


@dataclass(frozen=True, eq=False)
class Control:
    """A `Function` to optimise.

    Args:
        function: The control as it appears in the forms. Its value is the start, and is left as it is.
        lower, upper: Pointwise bounds: numbers, `Constant`s, `Function`s or expressions; on a vector, by component.
        measure: Where the control lives, such as `ds(2)`. Other nodes keep their values.
        norm: `"L2"`, `"H1"`, `"l2"` or a function `(a, b) -> form`. A control in the `R` space is a plain number.
        in_time: Whether the control varies in time, continuously and piecewise linearly on the time grid.
        start: A starting value, instead of the function's own.
    """

    function: fd.Function
    _: KW_ONLY
    lower: Given = None
    upper: Given = None
    measure: ufl.Measure | None = None
    norm: str | Callable[[Expr, Expr], ufl.Form] = "L2"
    in_time: bool = False
    start: Given = None

    def __post_init__(self) -> None:
        convert_fields(self, "lower", "upper", masked=None)
        convert_fields(self, "start")


@dataclass(frozen=True, eq=False)
class Shape:
    """A control that moves the mesh. `result.control` is then the displacement, and `result.mesh` the moved mesh.

    When its cells give out, it is meshed anew, with the old labels. Data in `Function`s stay where they are in space.

    Args:
        mesh: The state's mesh. It is the start, and is left as it is.
        fixed: The markers of the boundaries that stay where they are.
        sliding: The markers of flat parts of the boundary, such as lines of symmetry, along which nodes may move.
    """

    mesh: fd.MeshGeometry
    _: KW_ONLY
    fixed: int | str | Iterable[int | str] = ()
    sliding: int | str | Iterable[int | str] = ()

    def __post_init__(self) -> None:
        # Firedrake is loaded by now, since there is a mesh.
        object.__setattr__(
            self,
            "_displacement",
            import_module("pde_tr.problem.displacement").checked(self.mesh, self.fixed, self.sliding),
        )


@dataclass(frozen=True, eq=False)
class Fitted:
    """Stands for an `Observation`'s `weight`, or a `Prior`'s `sigma` or `length`, that is not known.

    It is `guess` times the positive factor that makes the data most likely: the evidence, in Laplace's approximation.

    Args:
        name: Its key in `result.fitted`. Terms that use one name share the factor.
        guess: A number, an array or an expression, as that argument takes it.
    """

    name: str
    guess: Any

    def __post_init__(self) -> None:
        if isinstance(self.guess, Real) or getattr(self.guess, "shape", None) == ():
            convert_fields(self, "guess")

    def __mul__(self, other: object) -> NoReturn:
        raise ProblemError(
            "tr.Fitted takes no part in arithmetic. Put all that is known into its guess, as in "
            'weight=tr.Fitted("weight", 1 / noise**2).'
        )

    __rmul__ = __truediv__ = __rtruediv__ = __pow__ = __add__ = __radd__ = __mul__


@dataclass(frozen=True, eq=False)
class Observation(NoArithmetic):
    """The term `weight / 2 * (expression - data)²` of an objective.

    Args:
        expression: What is observed, in terms of state and control.
        data: An array with one entry for each point, an expression, or a `Function` on any mesh. With `times`:
            an array with time as its first axis, a list of expressions or `Function`s, or a `Trajectory`. A NaN, `None`,
            `pd.NA` or a masked entry is a missing value. Tables are read by position, and not by their labels.
        points: Coordinates at which the term is summed. Without them it is integrated over the domain.
        times: Times at which the term is summed. Without them it is integrated over time.
        weight: A number of at least 0, such as one over the noise's variance; or an array of those that broadcasts to
            the data; or a `Fitted`.
        loss: `"linear"` for that square. `"huber"` and `"cauchy"` give bad readings less say. They are those of SciPy's
            `least_squares`, on each residual in units of the noise.
    """

    expression: Expr
    data: Any
    _: KW_ONLY
    points: ArrayLike | None = None
    times: ArrayLike | None = None
    weight: Any = 1.0
    loss: str = "linear"

    def __post_init__(self) -> None:
        given = self.weight
        vars(self).update(arranged(self.expression, self.data, guess_of(given), times=self.times, points=self.points))
        vars(self)["weight"] = with_guess(given, self.weight)


@dataclass(frozen=True, eq=False)
class Prior(NoArithmetic):
    """A term of the objective: half the squared distance of a control from `mean`, in the inverse covariance.

    Args:
        function: A control's `Function`.
        mean: A number, an expression or a `Function` on any mesh.
        sigma: The standard deviation at each point; or one for each component. It and `length` may be `Fitted`.
        length: The distance at which the correlation of a Matérn field has fallen to 0.14. Without it, each unknown
            is independent. For a control that is a number at each time, it is a time.
        duration: For a field that varies in time: the time over which its correlation falls to 0.14. Without it, each
            node of the time grid is independent.
    """

    function: fd.Function
    _: KW_ONLY
    mean: Given = 0
    sigma: Given
    length: float | None = None
    duration: float | None = None

    def __post_init__(self) -> None:
        convert_fields(self, "mean", "sigma", "length", "duration")


@dataclass(frozen=True, eq=False)
class L1(NoArithmetic):
    """A term of the objective: `weight` times the integral of the length of an expression.

    Args:
        expression: Affine in the control: `q` for sparsity; `grad(q)`, or `jump(q)` on `dS`, for total variation.
        weight: A number or an expression, of at least 0.
        measure: Where it is integrated. By default over the cells.
    """

    expression: Expr
    _: KW_ONLY
    weight: float | Expr = 1.0
    measure: ufl.Measure | None = None


@dataclass(frozen=True, eq=False)
class AtPoints:
    """An expression, summed over points. In the residual, `AtPoints(-v, [well])` is a unit source.

    Args:
        expression: In the residual it is linear in the test function, and may contain controls and the time. As an
            output it is any scalar of state and controls.
        points: Their coordinates.
    """

    expression: Expr
    points: ArrayLike


@dataclass(frozen=True, eq=False)
class Constraint:
    """Bounds on an expression of state and control at every point, or on a form. With `time`, at every time.

    Args:
        expression: A UFL expression, which is bounded at its nodes and by component; or a form without test functions.
        lower, upper: Numbers, `Constant`s, `Function`s or expressions in `x` and `t`. Equal bounds make an equality.
        measure: Where an expression is bounded, such as `ds(2)` or `dx(3)`. By default everywhere.
        tolerance: The violation allowed. By default 1e-4 of how much the expression varies, or 1e-6 for a form.
        penalty: `"augmented-lagrangian"`, or the cubic `"moreau-yosida"`, whose weight must grow without limit.
    """

    expression: Symbolic
    _: KW_ONLY
    lower: Given = None
    upper: Given = None
    measure: ufl.Measure | None = None
    tolerance: float | None = None
    penalty: str = "augmented-lagrangian"

    def __post_init__(self) -> None:
        convert_fields(self, "lower", "upper", masked=None)


@dataclass(frozen=True, eq=False)
class Time:
    """The time grid and scheme of a problem whose residual contains Irksome's `Dt`.

    Args:
        t: The `Constant` that stands for time in the forms. Its value is the start.
        end: The final time.
        steps: The number of equal steps, or all the time points from the start to the end.
        initial: An expression, or a list of them for a mixed state, with `None` for an algebraic field.
        scheme: `"sdirk2"` (L-stable, second order), `"implicit-euler"`, `"crank-nicolson"`, the Rosenbrock scheme
            `"ros3p"`, or a DIRK from Irksome. With `Dt(u, 2)`: the implicit `"newmark"`, which is then the default, or
            `"explicit"` for central differences with a lumped mass.
        memory: What each rank may hold of states, adjoints and factors: bytes, or a size such as `"2 GB"`. By default
            the ranks share a quarter of the machine's memory.
        initial_rate: For a residual with `Dt(u, 2)`: the first derivative in time at the start.
    """

    t: fd.Constant | fd.Function
    _: KW_ONLY
    end: float | fd.Constant
    steps: Any
    initial: Given
    scheme: object = "sdirk2"
    memory: float | str | None = None
    initial_rate: Given = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Statement:
    """The arguments of `Problem`, unchecked."""

    state: fd.Function
    control: Any
    residual: Any
    objective: Any
    bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = ()
    time: Any = None
    final_objective: Any = None
    constraints: Constraint | Sequence[Constraint] = ()
    solver_parameters: SolverOptions | None = None
    solver_options: SolverOptions | None = None
    outputs: Mapping[str, Any] | None = None


def guess_of(value: Any) -> Any:
    return value.guess if isinstance(value, Fitted) else value


def with_guess(value: Any, guess: Any) -> Any:
    return Fitted(value.name, guess) if isinstance(value, Fitted) else guess


def as_list(value: object) -> list[Any]:
    if value is None:
        return []
    return list(value) if is_list(value) else [value]


def objective_terms(*problems: Statement) -> list[Any]:
    """The running ones and then the final ones, of each in turn."""
    return [term for each in problems for term in (*as_list(each.objective), *as_list(each.final_objective))]


def controls_of(problem: Statement) -> list[Control]:
    given = [vars(each)["_displacement"] if isinstance(each, Shape) else each for each in as_list(problem.control)]
    return [each if isinstance(each, Control) else Control(each) for each in given]
