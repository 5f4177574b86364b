"""Run import-linter and mypy on the source in its installed shape, with storage/ and loaders/ inside oocpi/."""

import graphlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import grimp

ROOT = Path(__file__).resolve().parent.parent


def has_circle(folder: str) -> bool:
    """import-linter compares siblings, so it misses a circle through a package's own module."""
    sys.path.insert(0, folder)
    graph = grimp.build_graph("oocpi", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules - {"oocpi"}}
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        print("These modules import each other in a circle:", ", ".join(error.args[1]))
        return True
    return False


def main() -> int:
    settings = str(ROOT / "pyproject.toml")
    commands = (
        [str(Path(sys.executable).with_name("lint-imports")), settings, "--no-cache", "--no-logo"],
        [sys.executable, "-m", "mypy", "--config-file", settings, "--cache-dir", ROOT / ".mypy_cache", "-p", "oocpi"],
    )
    with tempfile.TemporaryDirectory() as folder:
        for part, place in (("oocpi", "oocpi"), ("storage", "oocpi/storage"), ("loaders", "oocpi/loaders")):
            shutil.copytree(ROOT / part, Path(folder, place), ignore=shutil.ignore_patterns("__pycache__"))
        environment = os.environ | {"PYTHONPATH": folder}
        codes = [subprocess.run(command, cwd=folder, env=environment).returncode for command in commands]
        return int(has_circle(folder) or any(codes))


if __name__ == "__main__":
    sys.exit(main())
