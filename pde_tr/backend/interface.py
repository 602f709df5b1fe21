"""All that a back end provides. The rest of the package imports it from here, and cannot tell which one it has."""

from typing import TYPE_CHECKING

from pde_tr.backend.selection import chosen

if TYPE_CHECKING or chosen().name == "reference":
    from pde_tr.backend.reference.assembly import (
        BorderedVector,
        MatrixAssembler,
        interpolator,
        scalar_assembler,
        vector_assembler,
    )
    from pde_tr.backend.reference.derivations import once_for_each_structure
    from pde_tr.backend.reference.layout import global_nodes, is_component, local_nodes, owned_cells, owned_nodes
    from pde_tr.backend.reference.sampling import LocalLoops, can_sample, storage_keys
    from pde_tr.backend.reference.storage import Field, constant_setter
else:
    from pde_tr.backend.fast.assembly import interpolator, scalar_assembler, vector_assembler
    from pde_tr.backend.fast.bordered import BorderedVector
    from pde_tr.backend.fast.derivations import once_for_each_structure
    from pde_tr.backend.fast.layout import global_nodes, is_component, local_nodes, owned_cells, owned_nodes
    from pde_tr.backend.fast.matrices import MatrixAssembler
    from pde_tr.backend.fast.sampling import LocalLoops, can_sample, storage_keys
    from pde_tr.backend.fast.storage import Field, constant_setter

__all__ = [
    "BorderedVector",
    "Field",
    "LocalLoops",
    "MatrixAssembler",
    "can_sample",
    "constant_setter",
    "global_nodes",
    "interpolator",
    "is_component",
    "local_nodes",
    "once_for_each_structure",
    "owned_cells",
    "owned_nodes",
    "scalar_assembler",
    "storage_keys",
    "vector_assembler",
]
