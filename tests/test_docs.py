"""The manual's code runs, and its list of names is the package's."""

import re
from pathlib import Path

import pyadjoint
import pytest

import pde_tr as tr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SAMPLES = {
    f"{page.name}-{index}": code
    for page in PAGES
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
}


@pytest.mark.parametrize("name", SAMPLES)
def test_sample_converges(name):
    scope = {"__name__": "__main__"}
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
        exec(SAMPLES[name], scope)
    assert scope["result"].converged


def test_every_public_name_loads_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    assert all(getattr(tr, name).__doc__ and f"`{name}" in page for name in tr.__all__)
