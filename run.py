"""Sets up a virtual environment in .venv, then runs the main example or the checks.

python run.py example    train on digits, beside Adam
python run.py test       lint, type-check and test; further arguments go to pytest
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TORCH = "torch==2.13.0"


def python(*arguments: str) -> None:
    code = subprocess.run([str(PYTHON), *arguments], cwd=ROOT, check=False).returncode
    if code:
        sys.exit(code)


def install(extra: str) -> None:
    """Install the package with an extra, unless that was done since setup.cfg last changed."""
    stamp = ENVIRONMENT / f"installed-{extra}"
    wanted = TORCH + (ROOT / "setup.cfg").read_text()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing torch_srd[{extra}] into .venv. This takes a few minutes, once.", flush=True)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    python("-m", "pip", "install", "--quiet", TORCH, "--editable", f".[{extra}]")
    stamp.write_text(wanted)


def main() -> None:
    command, *rest = sys.argv[1:] or [""]
    if command == "example":
        install("examples")
        python("examples/worst_class_digits.py")
    elif command == "test":
        install("dev")
        python("-m", "ruff", "check", ".")
        python("-m", "ruff", "format", "--check", ".")
        python("-m", "mypy")
        python("-m", "pytest", "-q", "-n", "2", *rest)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main()
