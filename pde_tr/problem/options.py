"""The options of each method, and of `minimize`."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PlainSerializer,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails

from pde_tr.errors import raise_mistakes, suggest
from pde_tr.safeguards import DEFAULT_RTOL

Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Growth = Annotated[float, Field(gt=1, allow_inf_nan=False)]


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")
    name: ClassVar[str]

    def __init__(self, **options: object) -> None:
        try:
            super().__init__(**options)
        except ValidationError as error:
            mistakes = [self._explain(each) for each in error.errors()]
        else:
            return
        raise_mistakes(mistakes, f"the call of {self.name}")

    @classmethod
    def _explain(cls, error: ErrorDetails) -> str:
        if not error["loc"]:
            return f"{cls.name}: {error['msg'].removeprefix('Value error, ')}"
        key = str(error["loc"][0])
        if error["type"] == "extra_forbidden":
            return f"{cls.name} has no option {key!r}. {suggest(key, cls.model_fields)}"
        return f"{key}={error['input']!r} is not allowed: {error['msg'].replace('Input should', 'it must')}."


class Stopping(Options):
    name = "minimize"
    rtol: float = Field(DEFAULT_RTOL, ge=0, lt=1, allow_inf_nan=False)
    gtol: float = Field(0.0, ge=0, allow_inf_nan=False)
    max_iterations: int = Field(200, ge=0)

    @property
    def has_tolerance(self) -> bool:
        """Whether the user has given one."""
        return bool(self.model_fields_set & {"rtol", "gtol"})


class Auto(Options):
    name = "auto"


class Newton(Options):
    """Newton's method with a trust region, on the finest mesh alone.

    Args:
        radius: The longest first step, in the control's norm. By default that step is not limited, and sets the radius.
        hessian: `"assembled"` builds the whole matrix, which suits a few numbers; `"matrix-free"` applies it;
            `"limited-memory"` needs gradients alone. By default, up to ten numbers are assembled.
        tape: `"stock"` takes all derivatives of a tape or a steady `Problem` from Firedrake's own blocks, as a cross-check.
            Priors and `L1` terms stay ours.
    """

    name = "newton"
    radius: Positive | None = None
    hessian: Literal["assembled", "matrix-free", "limited-memory"] | None = None
    tape: Literal["fast", "stock"] = "fast"


class Hierarchical(Options):
    """The trust region of Kirchner, Meidner and Vexler, whose Hessian comes from a coarser level.

    The defaults are the paper's constants, named in brackets.

    Args:
        radius, max_radius: The first and the largest radius. By default the first step sets the first.
        hessian: `"assembled"` or `"matrix-free"`. By default, up to ten numbers are assembled.
        level: The Hessian's first level.
        thresholds: The ratios above which a step is very successful, successful, acceptable and bad (η1 to η4).
        coarsen: After a very successful step, go down a level if that keeps this share of the ratio (σ1).
        refine: After a bad or very bad step, go up a level if that multiplies the ratio by this much (σ2, σ3).
        grow: Factors on the radius after a very successful and a successful step (δ1, δ2).
        shrink: Factors after a bad step, and after a very bad one with and without a new level (δ3 to δ5).
        by_cost: Leave out the levels that save nothing beside a finer one, and go up while the Hessian holds steps back.
            `False` moves the level by the paper's ratios alone.
    """

    name = "hierarchical"
    radius: Positive | None = None
    max_radius: Positive | None = None
    hessian: Literal["assembled", "matrix-free"] | None = None
    level: int = Field(default=0, ge=0)
    thresholds: tuple[float, float, float, float] = (0.9625, 0.7, 0.5, 0.0)
    coarsen: Fraction = 0.8
    refine: tuple[Growth, Growth] = (1.2, 1.2)
    grow: tuple[Growth, Growth] = (12.25, 3.5)
    shrink: tuple[Fraction, Fraction, Fraction] = (0.75, 0.75, 0.5)
    by_cost: bool = True

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        first, second, third, fourth = self.thresholds
        if not 1 > first > second > third > fourth >= 0:
            raise ValueError("thresholds must fall from below 1 to at least 0.")
        return self


class Projected(Options):
    """The projected trust region of Kelley and Sachs, with a smoothing step after each accepted step.

    The defaults are the paper's constants, named in brackets, where those are free of units.

    Args:
        radius, max_radius: The first and the largest radius. By default the first step sets the first.
        hessian: `"tape"` for exact Hessian actions, or `"differences"` of gradients.
        increment: The relative step of those differences (h).
        alpha: The regulariser's weight, whose inverse is the full smoothing step. By default the objective's own.
        curvature: The size of the Hessian, by which gradients are scaled; 1 gives the paper's σ, ε and η. By default
            it is measured, and σ counts relative to the start.
        epsilon: The largest ε of the active set. By default a thousandth of the control's size.
        forcing: The largest forcing term (η).
        max_cg_iterations: The most CG iterations for a step (kmax).
        thresholds: The ratios below which a step is rejected, and poor, and from which it is good (μ1 to μ3).
        sufficient: The share of a projected gradient step's decrease that a step must gain (μ0).
        shrink, grow: Factors on the radius (ω1, ω2).
        give_back: The share of a step's decrease that smoothing may lose again (μ4).
        backtrack: The factor by which the smoothing step is shortened (β).
        ftol: A change in the objective below which the run ends, as noise (τf).
        globalise: `False` takes full Newton and smoothing steps, unjudged (Algorithms 2.1 and 2.2).
    """

    name = "projected"
    radius: Positive | None = None
    max_radius: Positive | None = None
    hessian: Literal["tape", "differences"] = "tape"
    increment: Positive = 1e-5
    alpha: Positive | None = None
    curvature: Positive | None = None
    epsilon: Positive | None = None
    forcing: Fraction = 0.01
    max_cg_iterations: int = Field(default=200, ge=1)
    thresholds: tuple[Fraction, Fraction, Fraction] = (1e-4, 0.25, 0.75)
    sufficient: Fraction = 1e-4
    shrink: Fraction = 0.5
    grow: Growth = 2.0
    give_back: Fraction = 0.5
    backtrack: Fraction = 0.1
    ftol: float = Field(default=0.0, ge=0)
    globalise: bool = True

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.thresholds[0] <= self.thresholds[1] < self.thresholds[2]:
            raise ValueError("thresholds must rise.")
        return self


def _by_name(function: object) -> object:
    if isinstance(function, dict):
        return {str(label): _by_name(each) for label, each in function.items()}
    if isinstance(function, str | int | float):
        return function
    return getattr(function, "__name__", type(function).__name__)


Function = Callable[..., Any]
Named = PlainSerializer(_by_name, when_used="json-unless-none")


class Adaptive(Options):
    """The adaptive multilevel trust region of Ulbrich and Ziems: it refines mesh and time grid while it optimises.

    Args:
        error: Run until the objective's estimated error is below this, refining where that error comes from. If the
            problem has `outputs`, it is for the largest of their errors instead. Without it,
            the run ends as in the paper, on the errors of state, adjoint and control.
        max_dofs, max_steps: The most unknowns of the state at one time, and the most time steps.
        boundary: For a curved boundary, a function that moves an array of points onto it; or a dict of those, by label.
        fraction: The share of the estimated error whose cells or steps are refined (Dörfler's θ).
        uniform: Refine all cells, as the paper does.
        adjoint: `"discrete"` gives exact gradients. `"continuous"` discretises the adjoint equation in time on its own.
        space_tolerance, time_tolerance: The errors below which the paper's conditions ask for no refinement (εx).
        space_ratio, time_ratio, control_ratio: The errors allowed, in multiples of the criticality (c̃y, cy,t, c̃u).
        gradient_ratio: The same for the error of an inexact gradient (ξ2).
        relative: Whether errors count relative to their fields, and the criticality relative to the start. `False`
            compares them in the problem's own units, as the paper does.
        radius: The first radius. By default the first step sets it.
        hessian: `"cheapest"` takes steps from a reduced model or a coarser level while those serve. `"exact"` is the
            paper's Newton step.
    """

    name = "adaptive"
    error: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    max_dofs: int = Field(default=500_000, ge=1)
    max_steps: int = Field(default=10_000, ge=1)
    boundary: Annotated[Function | dict[int, Function] | None, Named] = None
    fraction: Annotated[float, Field(gt=0, le=1)] = 0.75
    uniform: bool = False
    adjoint: Literal["discrete", "continuous"] = "discrete"
    space_tolerance: Positive | None = None
    time_tolerance: Positive | None = None
    space_ratio: Positive = 10.0
    time_ratio: Positive = 0.5
    control_ratio: Positive = 0.25
    gradient_ratio: Positive = 1.5
    relative: bool = True
    radius: Positive | None = None
    hessian: Literal["cheapest", "exact"] = "cheapest"


class ROM(Options):
    """Steps on a reduced model, which the full model checks and enriches, after S. Ulbrich's slides.

    Args:
        tolerance: The share of the snapshots' norm that the basis may miss. It falls when a step disappoints.
        max_size: The most modes for each field of the state.
        error_ratio, error_share: The reduced model is left once its estimated error is above this multiple of the
            decrease still to come (Kr), or above this share of the objective, quartered at each enrichment (κC).
        sampling: How the equation's nonlinear terms are sampled: by a `"cubature"`, or by the slides' `"deim"`.
        enrichment: Whose snapshots join the basis: those of the `"iterates"`; with `"greedy"`, also those of the
            control within a step's reach at which the estimated error is largest.
        residuals: Whether the estimate assembles its residuals `"online"`, or has them from tables made `"offline"`.
        adaptive: An `Adaptive`, or `True` for its defaults, to refine the grids as well.
        radius: The first radius. By default the first step sets it.
    """

    name = "rom"
    tolerance: Fraction = 1e-3
    max_size: int = Field(default=60, ge=1)
    error_ratio: Positive = 10.0
    error_share: Positive = 1.0
    adaptive: Adaptive | None = None
    radius: Positive | None = None
    sampling: Literal["cubature", "deim"] = "cubature"
    enrichment: Literal["iterates", "greedy"] = "iterates"
    residuals: Literal["online", "offline"] = "online"

    @field_validator("adaptive", mode="before")
    @classmethod
    def _switched(cls, value: object) -> object:
        return (Adaptive() if value else None) if isinstance(value, bool) else value


class SpaceMapping(Options):
    """The aggressive space mapping of Hintermüller and Vicente. Its limit is in general not the fine optimum.

    The defaults are the paper's constants, named in brackets, where those are free of units.

    Args:
        coarse: A cheaper problem function, or `"linearised"` for the equation linearised at each fine state. By default
            the problem itself.
        level, mesh: Where the coarse model lives. By default two levels down; for a function, on the finest mesh.
        fine: A function from the control to the state, which replaces the problem's equation on the finest mesh. In time
            it returns a `Trajectory`, and for a list of experiments a list.
        hand_over: Go on from the limit with a trust region on the fine model, to its optimum.
        nested: Start on coarser pairs of levels.
        weights: Of state, control and objective in the alignment (α1 to α3). By default each counts by its own size.
        remedy: For the controls that the coarse model cannot see: `"penalty"` (6.14) or `"coarse-step"` (6.16).
        penalty: The penalty's constant (cγ). By default the regulariser's weight.
        reference: The control that it pulls towards (u_d), or a function of the mesh. By default the coarse optimum.
        sigma: The share of the objective's secant condition in Broyden's update (σ).
        gradient: How the history approximates the fine criticality: `"coarse"` (7.6), or `"hybrid"` (7.7), which costs a
            fine adjoint for each row.
        tolerance: For the surrogate's criticality, relative to the start (ε1).
        radius: The first half-width of the box. By default the first step sets it.
        thresholds, shrink, grow: The ratios that accept a step and widen the box (η1, η2), and the factors (γ1, ξ1).
    """

    name = "space-mapping"
    coarse: Annotated[Function | Literal["linearised"] | None, Named] = None
    level: int | None = Field(default=None, ge=0)
    mesh: Annotated[Any, Named] = None
    fine: Annotated[Function | None, Named] = None
    hand_over: bool = False
    nested: bool = False
    weights: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] | None = None
    remedy: Literal["penalty", "coarse-step"] = "penalty"
    penalty: NonNegativeFloat | None = None
    reference: Annotated[Any, Named] = None
    sigma: float = Field(default=0.1, ge=0, le=1)
    gradient: Literal["coarse", "hybrid"] = "coarse"
    tolerance: Fraction = 1e-5
    radius: Positive | None = None
    thresholds: tuple[Fraction, Fraction] = (1e-5, 0.1)
    shrink: Fraction = 0.25
    grow: Growth = 2.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.fine and (self.hand_over or self.nested or self.gradient == "hybrid"):
            raise ValueError("a fine function has one level and no adjoint. Leave out hand_over, nested and gradient.")
        if self.mesh is not None and (self.level is not None or self.nested):
            raise ValueError("mesh says where the coarse model lives. Leave out level and nested.")
        if self.weights is not None and not any(self.weights):
            raise ValueError("the weights are all zero. Make one positive.")
        return self
