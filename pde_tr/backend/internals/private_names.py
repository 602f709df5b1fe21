"""The private attributes that this folder relies on, looked for on small objects of an untested release."""

import firedrake as fd
import pyadjoint


def check_names() -> None:
    """An `AttributeError` names the first that is missing. Nothing is compiled."""
    with pyadjoint.stop_annotating():
        mesh = fd.UnitIntervalMesh(1, comm=fd.COMM_SELF)
        space = fd.FunctionSpace(mesh, "CG", 1)
        function = fd.Function(space)
        needed = [
            (mesh, "_coordinates _distribution_parameters"),
            (fd.DirichletBC(space, function, 1), "_indices _original_arg"),
            (fd.VectorSpaceBasis(constant=True, comm=fd.COMM_SELF), "_constant _vecs"),
            (fd.RieszMap(space), "_bcs _inner_product"),
            (pyadjoint.Tape(), "_blocks _checkpoint_manager _package_data"),
            (pyadjoint.Tape().get_blocks(), "_steps"),
            (pyadjoint.tape.TimeStep(), "_checkpoint"),
            (pyadjoint.Block(), "_dependencies _outputs"),
            (function.block_variable, "_checkpoint"),
        ]
    for owner, names in needed:
        for name in names.split():
            getattr(owner, name)
