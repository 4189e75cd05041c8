# TEMPORARY: use closure.results
from .results import GroupCalls  # noqa: F401
