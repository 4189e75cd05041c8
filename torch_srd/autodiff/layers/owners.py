# TEMPORARY: use autodiff.reader.owners
from ..reader.owners import NOBODY  # noqa: F401
