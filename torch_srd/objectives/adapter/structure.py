from ..terms.composite import Binder as Binder  # TEMPORARY: use terms.composite
from ..terms.composite import Composite

Structure = Composite  # TEMPORARY: use Composite
