from ...qp import WeightSet as WeightSet  # TEMPORARY: use qp
