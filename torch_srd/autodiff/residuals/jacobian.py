# TEMPORARY: use autodiff.reader.residuals
from ..reader.residuals import ResidualJacobian, ResidualReader  # noqa: F401
