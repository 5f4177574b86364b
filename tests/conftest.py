import os
import signal
import sys
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import threadpool_limits

# Without this, an assertion in a helper would not show its values.
pytest.register_assert_rewrite("tests.support", "tests.decompositions", "tests.surface")

# Nothing in the tests may look for credentials beyond this machine.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# The tests start hundreds of processes, each of which would otherwise compile the package's source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# The tests run side by side, and idle threads of BLAS would spin on each other's cores.
threadpool_limits(1, "blas")

# A shell starts background jobs with Ctrl-C ignored, and the processes that the tests start would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`slow_unless(seed=0, name=["a", "b"])` keeps those cases of a test in the quick tier, and marks the rest slow."""
    for item in items:
        if marker := item.get_closest_marker("slow_unless"):
            choices = {name: quick if isinstance(quick, list) else [quick] for name, quick in marker.kwargs.items()}
            if any(item.callspec.params[name] not in quick for name, quick in choices.items()):
                item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public matrices, which OOCPI_TEST_DATA names."""
    folder = os.environ.get("OOCPI_TEST_DATA")
    if not folder:
        pytest.skip("OOCPI_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process, which is many times quicker than starting another."""
    from oocpi.cli import main
    from tests.support import Outcome

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["oocpi", *map(str, arguments)])
        handler = signal.getsignal(signal.SIGTERM)
        with pytest.raises(SystemExit) as ending:
            main()
        signal.signal(signal.SIGTERM, handler)
        captured = capsys.readouterr()
        return Outcome(ending.value.code or 0, captured.out, captured.err)

    return run
