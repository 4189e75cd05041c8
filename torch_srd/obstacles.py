"""Why a quicker method is not the one that runs, in the words of `StepInfo.message`."""

import enum

_GAUSS_NEWTON = "Gauss-Newton steps were passed over, because "
_NEWTON = "Newton's steps were passed over, because "
_MOVES = "layer-wise steps were passed over, because "


class Obstacle(enum.Enum):
    FORCED_GRAM = 'quicker ones were passed over, because `gram` is not "auto"'

    NOISE = "Gauss-Newton steps wait until the residuals show little noise"
    TOO_MANY_PARAMETERS = _GAUSS_NEWTON + "the network has too many parameters"
    BOUNDS = _GAUSS_NEWTON + "they take neither bounds nor an AtMost"
    LOOSE_PARAMETERS = (
        _GAUSS_NEWTON + "too many parameters are outside the kinds of layer they know"
    )
    SHARED_POINTS = _GAUSS_NEWTON + (
        "many residuals share one input of a layer, as in a DeepONet, or the samples interact, as "
        "under BatchNorm"
    )
    GAUSS_NEWTON_CRAWLED = "Gauss-Newton steps had stopped gaining"

    NO_SCIPY = _NEWTON + "SciPy is not installed"
    NO_SECOND_DERIVATIVE = _NEWTON + "the closure cannot be differentiated twice"
    DENSE_ROWS = _NEWTON + "the pieces under the maxima and norms have too many dense gradients"
    COLLINEAR = _NEWTON + "the inputs are nearly collinear"
    NOT_CONVEX = _NEWTON + "the problem is far from convex"
    HIDDEN_KINKS = _NEWTON + "the closure has kinks of its own, such as abs or max"

    UNREAD_LAYERS = _MOVES + (
        "no layer can be read from the closure's graph, as under torch.compile"
    )
    NO_SMOOTHING = _MOVES + "the objective has no smoothed form"
    MOVES_CRAWLED = "layer-wise steps had stopped gaining"
