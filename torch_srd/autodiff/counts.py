# TEMPORARY: use autodiff.passes
from .passes import Counts  # noqa: F401
