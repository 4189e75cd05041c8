from ..terms.composite import ConicTerms as ConicTerms  # TEMPORARY: use Composite.conic_set
