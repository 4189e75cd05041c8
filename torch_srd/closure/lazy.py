# TEMPORARY: use closure.calls
from .calls import materialise  # noqa: F401
