"""The example `tsunami`, on files of a tiny sea and on its own data."""

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly

import pde_tr as tr
from pde_tr.examples import tsunami

CORNERS = [(0, 0), (4e5, 0), (4e5, 4e5), (0, 4e5), (2e5, 2e5)]
FILES = {
    "depth.csv": "x,y,depth\n" + "".join(f"{x},{y},{1000 + x / 100}\n" for x, y in reversed(CORNERS)),
    "gauges.csv": "name,x,y\n801,1e5,2e5\nP02,3e5,2e5\ndead,2e5,1e5\n",
    "records.csv": "seconds,P02,801,dead,other\n60,0.5,,,1\n120,0.4,-0.2,,1\n180,,0.1,,1\n",
    "sea.msh": "\n".join(
        [
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5",
            *(f"{index + 1} {x} {y} 0" for index, (x, y) in enumerate(CORNERS)),
            "$EndNodes\n$Elements\n5\n1 1 2 100 1 2 3",
            *(f"{index + 2} 2 2 1 1 {index + 1} {(index + 1) % 4 + 1} 5" for index in range(4)),
            "$EndElements\n",
        ]
    ),
}


def stated(folder, **changes):
    for name, text in FILES.items():
        (folder / name).write_text(changes.get(name.partition(".")[0], text), "utf-8", newline="")
    return tsunami.problem(tsunami.mesh(str(folder)), str(folder), epicentre=(2e5, 2e5))


@pytest.mark.parametrize(
    "records",
    [
        FILES["records.csv"],
        "\ufeff# sea levels\r\nSeconds; p02 ;801;dead\r\n60;0.5;NaN;\r\n120;0.4;-0.2;\r\n180;;0.1;\r\n;;;\r\n",
    ],
)
def test_records_are_matched_to_their_gauges_by_name(tmp_path, records):
    observed = stated(tmp_path, records=records).objective[0]
    assert np.array_equal(observed.data, [[np.nan, 0.5, np.nan], [-0.2, 0.4, np.nan], [0.1, np.nan, np.nan]], True)
    assert np.broadcast_to(observed.weight, (3, 3))[1] == pytest.approx([0.04**-2, 0.1**-2, 0])


@pytest.mark.parametrize(
    ("words", "changes"),
    [
        ("name each of", {"gauges": "name,x,y\n802,1e5,2e5\n"}),
        ("a name twice", {"gauges": "name,x,y\n801,1e5,2e5\n801,1e5,1e5\n"}),
        ("#REF!", {"depth": "x,y,depth\n0,0,10\n#REF!,1,10\n"}),
        ("positive depths", {"depth": "x,y,depth\n0,0,-10\n"}),
        ("does not have 3 cells", {"depth": "x,y,depth\n0,0,10,5\n"}),
        ("column seconds: a number is missing", {"records": "seconds,P02,801,dead\n,1,1,1\n"}),
    ],
)
def test_a_faulty_file_is_named(tmp_path, words, changes):
    with pytest.raises(tr.ProblemError, match=words):
        stated(tmp_path, **changes)


@pytest.mark.long
def test_each_node_gets_its_own_depth(tmp_path):
    V = stated(tmp_path).state.function_space()
    depth, _ = tsunami.read(tmp_path, V)
    assert depth.dat.data_ro == pytest.approx(1000 + V.mesh().coordinates.dat.data_ro[:, 0] / 100)


@pytest.mark.long
@pytest.mark.two_ranks
def test_the_lifted_volume_lies_within_its_error_bar_after_one_step():
    result = solve_quietly(problem := tsunami.problem(tsunami.mesh()))
    volume = tr.posterior(problem, control=result).outputs["volume"]
    assert (result.converged, result.iterations, result.counts["hessian_actions"]) == (True, 1, 0)
    assert result.counts["adjoint_solves"] <= 2 + 9 + 3  # gradients, gauges, and the first step of each datum
    assert abs(volume.mean - 3 * np.pi * 70e3 * 150e3) < 3 * volume.deviation < 0.3 * volume.mean
