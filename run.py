"""Sets up a virtual environment in .venv, then runs the main example, the checks or the site.

python run.py example            held-out worst-group accuracy, beside Adam and group DRO
python run.py test               lint, type-check and test; further arguments go to pytest
python run.py test --device mps  only the tests of devices, and a step's timing, on "cuda" or "mps"
python run.py test --torch 2.6   only the tests, on that PyTorch and this Python, in their own .venv
python run.py docs               build the manual into site/
"""

import os
import subprocess
import sys
import venv
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent
QPTH = "qpth==0.0.18"
# A file's tests stay on one worker, so that its fixtures are made once.
IN_PARALLEL = "-n", "2", "--dist", "loadfile"
DEVICE_CHECK = """
import sys, torch
if not getattr(torch, sys.argv[1]).is_available():
    sys.exit(f"PyTorch {torch.__version__} finds no {sys.argv[1]} device on this machine.")
"""


@dataclass(frozen=True)
class Environment:
    folder: Path = ROOT / ".venv"
    torch: str = "torch==2.13.0"

    @property
    def executable(self) -> Path:
        return self.folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

    def python(self, *arguments: str) -> None:
        code = subprocess.run([str(self.executable), *arguments], cwd=ROOT, check=False).returncode
        if code:
            sys.exit(code)

    def install(self, extra: str) -> None:
        """Install the package with an extra, unless that was done since setup.cfg last changed."""
        stamp = self.folder / f"installed-{extra}"
        wanted = self.torch + QPTH + (ROOT / "setup.cfg").read_text()
        if stamp.exists() and stamp.read_text() == wanted:
            return
        name = self.folder.name
        print(f"Installing torch_srd[{extra}] into {name}: a few minutes, once.", flush=True)
        if not self.executable.exists():
            venv.create(self.folder, with_pip=True)
        self.python("-m", "pip", "install", "--quiet", self.torch, "--editable", f".[{extra}]")
        if extra == "dev":
            # qpth runs on NumPy 2, as users have it, but its metadata would bring back NumPy 1.
            self.python("-m", "pip", "install", "--quiet", "--no-deps", QPTH)
        stamp.write_text(wanted)


def run_on_device(environment: Environment, device: str, options: list[str]) -> None:
    if device not in ("cuda", "mps"):
        sys.exit(f"--device must be followed by cuda or mps, got {device!r}.")
    environment.install("dev")
    environment.python("-c", DEVICE_CHECK, device)
    os.environ["SRD_TEST_DEVICE"] = device
    environment.python("-m", "pytest", "-q", "tests/closure/test_devices.py", *options)
    environment.python("-m", "benchmarks", "launches", "--device", device)


def main() -> None:
    command, *rest = sys.argv[1:] or [""]
    own = Environment()
    if command == "example":
        own.install("examples")
        own.python("examples/held_out_digits.py")
    elif command == "docs":
        own.install("docs")
        own.python("-m", "mkdocs", "build", "--strict")
    elif command == "test" and rest[:1] == ["--torch"] and len(rest) > 1:
        python = "{}.{}".format(*sys.version_info)
        other = Environment(ROOT / f".venv-{python}-{rest[1]}", f"torch=={rest[1]}.*")
        other.install("dev")
        other.python("-m", "pytest", "-q", *IN_PARALLEL, *rest[2:])
    elif command == "test" and rest[:1] == ["--device"]:
        run_on_device(own, "".join(rest[1:2]), rest[2:])
    elif command == "test":
        own.install("dev")
        own.python("-m", "ruff", "check", ".")
        own.python("-m", "ruff", "format", "--check", ".")
        own.python("-m", "mypy")
        own.python("-m", "pytest", "-q", *IN_PARALLEL, *rest)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main()
