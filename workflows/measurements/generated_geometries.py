"""Generated geometries: the coarse levels that pde_tr makes must not change the optimum of the mesh alone."""

import json
import sys
from dataclasses import asdict
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

import pde_tr as tr

from .findings import Finding, judged, tally, watch
from .generated_kinds import Draw
from .geometries import plate, random_features
from .plate_problems import PROBLEMS
from .timing import in_own_process

SAME = 1e-5  # of the objective: six digits of the criticality leave up to 3e-6 of it in an ill-conditioned fit


def trial(seed: int) -> tuple[int, str, Finding]:
    draw = Draw(random := np.random.default_rng([seed, 2]))
    layers, features = draw.pick("layers", 0, 0, 0, 4), random_features(random)
    mesh = plate(draw.pick("across", *((15, 17) if layers else (33, 40, 50))), features, layers, seed)
    state = partial(PROBLEMS[draw.pick("problem", *PROBLEMS)], mesh, draw.pick("contrast", 1e-3, 0.1, 10.0, 1e3))
    run = partial(tr.minimize, state(), verbose=False, callback=watch)

    def fault_of(result: tr.Result) -> str:
        alone = run([mesh])
        draw.made.append(f"levels={len({row['level'] for row in result.history})}")
        left = sum((each.error_estimate or 0.0) / 10 for each in (result, alone) if "default tolerance" in each.message)
        is_same = abs(result.objective - alone.objective) <= SAME * alone.objective + left
        return "" if is_same else f"{result.objective} where the mesh alone is {alone.status} at {alone.objective}"

    finding = judged(run, fault_of)
    return seed, " ".join([*draw.made, *(each.kind for each in features)]), finding


def measure(count: int = 100, first: int = 0, ranks: int = 1) -> dict[str, Any]:
    rows = in_own_process(__name__, first, count, ranks=ranks, PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe")
    return tally(
        f"{count} generated geometries on {ranks} ranks", [(seed, case, Finding(**found)) for seed, case, found in rows]
    )


if __name__ == "__main__":
    start, length, found = int(sys.argv[1]), int(sys.argv[2]), []
    for number, case, outcome in map(trial, range(start, start + length)):
        found.append((number, case, asdict(outcome)))
        if fd.COMM_WORLD.rank == 0:
            print(number, outcome.verdict, case, outcome.detail, file=sys.stderr, flush=True)
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))
