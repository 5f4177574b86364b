"""The package as a user gets it: from a wheel or a git URL, outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

import oocpi
from tests.loaders.files import mtx_text
from tests.support import ROOT, dense, graph, wanted_values

PARTS = ("oocpi", "storage", "loaders", "pyproject.toml", "README.md", "LICENSE")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def python(code, path, folder):
    """With -S the dependencies are found, but an editable install of oocpi is not."""
    places = os.pathsep.join([str(path), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    return run(sys.executable, "-S", "-c", code, cwd=folder, env=os.environ | {"PYTHONPATH": places})


@pytest.mark.slow
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_runs_beside_the_users_own_modules(tmp_path, way):
    source, site, home = (tmp_path / name for name in ("source", "site", "home"))
    source.mkdir()
    for part in PARTS:
        if (ROOT / part).is_dir():
            shutil.copytree(ROOT / part, source / part, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / part, source)
    pip, flags = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index", "--no-build-isolation")
    if way == "wheel":
        run(*pip, "wheel", *flags, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    elif shutil.which("git"):
        for command in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m test"):
            run("git", *command.split(), cwd=source)
        package = f"git+{source.as_uri()}"
    else:
        pytest.skip("git is not installed")
    run(*pip, "install", *flags, "--target", site, package)
    assert (site / "oocpi/py.typed").exists()
    assert {path.name for path in site.iterdir()} == {"bin", "oocpi", f"oocpi-{oocpi.__version__}.dist-info"}
    home.mkdir()
    for name in ("storage.py", "loaders.py"):
        (home / name).write_text("raise ImportError('the module of the user')")
    (home / "a.mtx").write_text(mtx_text(dense(graph(50))))
    script = "import sys; sys.argv[1:] = ['solve', 'a.mtx']\n" + (site / "bin/oocpi").read_text()
    assert f"{wanted_values(graph(50))[0]:.12g}" in python(script, site, home)
    found = python("import oocpi.storage.store, oocpi.loaders; print(oocpi.__file__)", site, source)
    assert found.strip() == str(source / "oocpi/__init__.py")


def test_every_public_name_exists():
    assert [name for name in oocpi.__all__ if getattr(oocpi, name) is None] == []
