# TEMPORARY: use autodiff.passes
from .passes import SecondOrder  # noqa: F401
