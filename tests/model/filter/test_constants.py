import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import streamvol.model.filter as package

PAGE = (Path(__file__).parents[3] / "docs" / "background" / "filter.md").read_text()
MODULES = [
    *(f"model.filter.{module.name}" for module in pkgutil.iter_modules(package.__path__)),
    *(
        "model.week",
        "model.season",
        "engine.sessions.week",
        "engine.step.measure",
        "engine.step.near_zero",
    ),
]
COMPUTED = {"_LAST_LAG", "_MOVE_EVIDENCE"}


@pytest.mark.parametrize("module", MODULES)
def test_each_constant_is_in_the_manual_with_its_value(module):
    for name, value in vars(importlib.import_module(f"streamvol.{module}")).items():
        if name[0] == "_" and name not in COMPUTED and isinstance(value, int | float):
            stated = re.findall(rf"`{name[1:]}`( -?\d[\d.,e-]*\d(?! ln)| \d(?![\d ]*ln))?", PAGE)
            assert any(
                not text or float(text.replace(",", "")) == pytest.approx(value, rel=1e-3)
                for text in stated
            ), name
