# TEMPORARY: use closure.ranks
from .ranks import GatheredEvaluation  # noqa: F401
