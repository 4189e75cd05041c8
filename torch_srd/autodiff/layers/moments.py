# TEMPORARY: use autodiff.reader.moments
from ..reader.moments import INPUTS, OUTPUTS, Moments, Request, scattered  # noqa: F401
