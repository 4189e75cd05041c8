# TEMPORARY: use closure.runner
from .runner import BatchRunner  # noqa: F401
