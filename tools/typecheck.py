"""Run mypy on the source in its installed shape, with storage/ and loaders/ inside oocpi/."""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder, "oocpi")
        package.mkdir()
        for path in (*(ROOT / "oocpi").iterdir(), ROOT / "storage", ROOT / "loaders"):
            (package / path.name).symlink_to(path)
        options = ["--config-file", str(ROOT / "pyproject.toml"), "--cache-dir", str(ROOT / ".mypy_cache")]
        return subprocess.run([sys.executable, "-m", "mypy", *options, "-p", "oocpi"], cwd=folder).returncode


if __name__ == "__main__":
    sys.exit(main())
