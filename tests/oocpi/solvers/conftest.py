import numpy as np
import pytest

from oocpi.solvers.default import memory as memory_model
from oocpi.solvers.default.costs import StepCosts


@pytest.fixture(params=["wide", "narrow", "blocks", "disk"])
def steps(request, monkeypatch):
    """Make a small matrix take each kind of step that a large one might."""
    if request.param != "wide":
        settings = {"LANCZOS_MIN_ROWS": 0, "_DAVIDSON_RATIO": np.inf, "_PERRON_RATIO": np.inf, "_QUANTISED_PAIRS": 0}
        for name, value in settings.items():
            monkeypatch.setattr(memory_model, name, value)
        costs = StepCosts(0.1 if request.param == "narrow" else 8, 1)
        monkeypatch.setattr(StepCosts, "of", lambda *arguments: costs)
    if request.param == "disk":
        monkeypatch.setattr(memory_model.DavidsonMemory, "_choose_lanczos", lambda self, room, costs: self._on_disk())
    return request.param
