from .objectives.base import Objective
from .objectives.extremes import Max, MaxAbs
from .objectives.separable import L1, Mean
from .objectives.sum import Sum
from .objectives.tail import CVaR
from .optimizer import SRDescent
from .methods.outcome import Status
from .pieces.groups import group_means
