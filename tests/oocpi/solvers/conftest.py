import pytest

from oocpi.solvers.default.configuration import Tuning, tuned

SEARCHES = {
    "davidson": Tuning(),
    "lanczos": Tuning.for_lanczos(pass_cost=0.1),
    "blocks": Tuning.for_lanczos(pass_cost=8),
    "disk": Tuning.for_lanczos(pass_cost=8, on_disk=True),
}


@pytest.fixture(params=SEARCHES)
def steps(request):
    """Make a small matrix take each kind of step that a large one might."""
    with tuned(SEARCHES[request.param]):
        yield request.param
