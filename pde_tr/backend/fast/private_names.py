"""The private names that this back end relies on, looked for on small objects of an untested release."""

import firedrake as fd
import pyadjoint
import ufl
from firedrake.assemble import get_assembler
from pyop2 import op2


def check_names() -> None:
    """An `AttributeError` names the first that is missing. Nothing is compiled."""
    with pyadjoint.stop_annotating():
        mesh = fd.UnitIntervalMesh(1, comm=fd.COMM_SELF)
        space = fd.FunctionSpace(mesh, "CG", 1)
        function = fd.Function(space)
        needed = [
            (mesh, "measure_set"),
            (mesh.cell_set, "size _extruded _kernel_args_"),
            (space.dof_dset, "size total_size lgmap layout_vec"),
            (space.cell_node_map(), "_kernel_args_ values_with_halo"),
            (function.dat, "_data _kernel_args_ halo_valid global_to_local_begin local_to_global_begin"),
            (fd.Constant(0).dat, "_data"),
            (type(get_assembler(function * fd.dx, is_base_form_preprocessed=True)), "allocate local_kernels parloops"),
            (fd.get_interpolator(fd.interpolate(function, space)), "_get_callable"),
            (op2.Parloop, "arglist"),
            (function * fd.dx, "_arguments _base_form_operators _cache _coefficients _integrals _signature"),
            (ufl.Form, "_geometric_quantities"),
            (function**2, "_hash"),
            (fd.SpatialCoordinate(mesh), "_domain"),
            (space, "_ufl_signature_data_"),
            (
                op2.GlobalKernel(op2.Kernel("void nothing() {}", "nothing", accesses=(), dtypes=()), ()),
                "_constant_layers _extruded _extruded_periodic _iteration_region _pass_layer_arg _subset",
            ),
        ]
    for owner, names in needed:
        for name in names.split():
            getattr(owner, name)
