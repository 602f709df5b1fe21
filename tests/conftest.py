import firedrake  # noqa: F401
import irksome  # noqa: F401  (it must come before the first assembly)
import pyadjoint
import pytest
from firedrake import adjoint  # noqa: F401
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def tape():
    """A fresh working tape with annotation on, as in a user's pyadjoint script."""
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as fresh:
        pyadjoint.continue_annotation()
        yield fresh
