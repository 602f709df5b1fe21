"""The private attributes that this folder relies on, looked for on small objects of an untested release."""

import firedrake as fd
import pyadjoint
from pyop2 import op2


def check_names() -> None:
    """An `AttributeError` names the first that is missing. Nothing is compiled."""
    with pyadjoint.stop_annotating():
        mesh = fd.UnitIntervalMesh(1, comm=fd.COMM_SELF)
        space = fd.FunctionSpace(mesh, "CG", 1)
        function = fd.Function(space)
        needed = [
            (mesh, "_coordinates _distribution_parameters"),
            (mesh.cell_set, "_extruded _kernel_args_"),
            (space.cell_node_map(), "_kernel_args_"),
            (function.dat, "_data _kernel_args_"),
            (fd.Constant(0).dat, "_data"),
            (fd.DirichletBC(space, function, 1), "_indices _original_arg"),
            (fd.VectorSpaceBasis(constant=True, comm=fd.COMM_SELF), "_constant _vecs"),
            (fd.RieszMap(space), "_bcs _inner_product"),
            (
                op2.GlobalKernel(op2.Kernel("void nothing() {}", "nothing", accesses=(), dtypes=()), ()),
                "_constant_layers _extruded _extruded_periodic _iteration_region _pass_layer_arg _subset",
            ),
            (pyadjoint.Tape(), "_blocks _checkpoint_manager _package_data"),
            (pyadjoint.Block(), "_dependencies _outputs"),
            (function.block_variable, "_checkpoint"),
        ]
    for owner, names in needed:
        for name in names.split():
            getattr(owner, name)
