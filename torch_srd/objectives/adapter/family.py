from ..terms.base import Family as Family  # TEMPORARY: use terms.base
