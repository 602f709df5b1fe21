"""What the JSON files of a result folder hold, in every release, as far as their readers rely on it."""

from pydantic import BaseModel, ValidationError

from pde_tr.optimize.status import Status
from pde_tr.results.types import Json


class Stored(BaseModel):
    mesh: str | None
    fields: dict[str, Json]


class Settings(BaseModel):
    method: str
    options: Json


class Summary(BaseModel):
    status: Status
    converged: bool
    message: str
    objective: float
    terms: list[object]
    criticality: float | None
    tolerance: float
    violation: float
    error_estimate: float | None
    iterations: int
    seconds: float
    dofs: int
    counts: Json
    versions: Json
    stored: Stored
    checksums: dict[str, str] = {}
    outputs: dict[str, float] = {}
    fitted: dict[str, float] = {}


class Reported(BaseModel):
    """What a report needs besides. A `Result` that `minimize` did not make has none of it."""

    settings: Settings
    notes: list[str]
    ranks: int


class Moments(BaseModel):
    mean: float
    deviation: float


class PosteriorSummary(BaseModel):
    eigenvalues: list[float]
    data: list[float]
    fit: list[float]
    outputs: dict[str, Moments] = {}
    samples: int | None = None


class Finding(BaseModel):
    title: str
    sections: list[Json]


def check_layout(layout: type[BaseModel], content: object) -> None:
    try:
        layout.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, first['loc'])) or 'its content'}: {first['msg'].lower()}") from None
