"""The command line. Firedrake is imported only once a command needs it and its arguments have been checked."""

import ast
from pathlib import Path
from typing import Annotated

import typer

import pde_tr.reads as reads
from pde_tr.cli.failures import reported
from pde_tr.cli.script import ScriptFile, assignments, start_firedrake
from pde_tr.errors import ProblemError
from pde_tr.scripts import bundled_scripts

app = typer.Typer(
    help="PDE-constrained optimisation for Firedrake, for the price of a few simulations.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ScriptName = Annotated[
    str, typer.Argument(metavar="SCRIPT", help="A file that defines mesh() and problem(mesh), or a bundled name.")
]
Levels = Annotated[int, typer.Option(min=0, metavar="N", help="How often to refine the mesh uniformly.")]
Keywords = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A keyword argument of mesh() or problem().")
]


@app.command()
def run(
    script: ScriptName,
    method: Annotated[str, typer.Option(metavar="NAME", help="The method, as for minimize.")] = "auto",
    levels: Levels = 0,
    keywords: Keywords = None,
    option: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="An option of the method or of minimize.")
    ] = None,
    start: Annotated[Path | None, typer.Option(metavar="DIR", help="An earlier result to start from.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the result, and to resume from.")
    ] = None,
    posterior: Annotated[bool, typer.Option("--posterior", help="Add the optimum's posterior to the folder.")] = False,
) -> None:
    """Optimise. The exit status is 0 if the run converged, 1 if it did not, and 2 for bad input."""
    with reported():
        from pde_tr.problem.choice import split_options

        options, stopping, others = split_options(method, assignments(option, "--option"))
        samples = others.pop("samples", None)
        posterior = posterior or samples is not None
        if posterior and out is None:
            raise ProblemError("--posterior needs a folder to write to. Add --out DIR.")
        stated = ScriptFile(script, assignments(keywords, "--set"))
        start_firedrake()
        from pde_tr.running.minimize import run as optimise
        from pde_tr.running.posterior import check_posterior, posterior_within

        reads.begin()
        stated.load()
        others["ensemble"] = stated.share_among(others.get("ensemble", 1))
        origin = {"script": script, "levels": levels, "set": stated.given, "script_digest": stated.digest}
        origin |= {"start": str(start)} if start else {}
        with stated.blamed():  # a term of the objective may be a function of the script
            mesh = stated.mesh(levels)
            if posterior:
                check_posterior(stated.problem, mesh)
            result = optimise(stated.problem, mesh, options, stopping, start=start, output=out, origin=origin, **others)
            if posterior and out and result.converged:
                shared = {key: others[key] for key in ("verbose", "ensemble") if key in others}
                posterior_within(
                    others.get("bounds"), stated.problem, mesh, result, samples=samples, output=out, **shared
                )
    raise typer.Exit(0 if result.status.is_success else 1)


@app.command()
def check(script: ScriptName, levels: Levels = 0, keywords: Keywords = None) -> None:
    """Taylor tests of the gradient and the Hessian. The exit status is 1 if one fails."""
    with reported():
        stated = ScriptFile(script, assignments(keywords, "--set"))
        start_firedrake()
        from pde_tr.running.taylor import check_derivatives

        stated.load()
        with stated.blamed():
            passed = check_derivatives(stated.problem, stated.mesh(levels))
    raise typer.Exit(0 if passed else 1)


@app.command()
def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Result folders.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
) -> None:
    """Write one self-contained HTML page on some results."""
    with reported():
        from pde_tr.results.report import write_report

        write_report(folders, out)
    print(f"Wrote {out}")


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A result folder.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help=".stl in 3D, .svg or .dxf in 2D, .msh in both.")],
    level: Annotated[float, typer.Option(metavar="X", help="The part is where the density exceeds this.")] = 0.5,
    field: Annotated[
        str | None, typer.Option(metavar="NAME", help="The density, such as state_0. By default the control.")
    ] = None,
) -> None:
    """Write the part that a run has found as a file for CAD or printing."""
    with reported():
        start_firedrake()
        from firedrake import COMM_WORLD

        from pde_tr.results.result import load

        load(folder).export(file, level=level, field=field)
    if COMM_WORLD.rank == 0:
        print(f"Wrote {file}")


@app.command()
def examples() -> None:
    """List the bundled scripts. Their names serve as SCRIPT."""
    scripts = bundled_scripts()
    for name, path in scripts.items():
        summary = (ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or "").partition("\n")[0]
        print(f"{name:{max(map(len, scripts))}}  {summary}")


@app.command()
def workflow() -> None:
    """Print the folder with the Snakefile, the bundled studies, their schema and the files for Slurm."""
    from pde_tr.study import workflow_folder

    print(workflow_folder())


@app.command()
def doctor() -> None:
    """Say what is installed, what is wrong, and how to mend it."""
    from pde_tr.cli.doctor import examine

    raise typer.Exit(0 if examine() else 1)


def main() -> None:
    app(prog_name="pde-tr")
