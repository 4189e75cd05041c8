"""The `oracle` argument."""

from ..arguments import check_choice
from .bundle import Bundle
from .goldstein import Goldstein
from .moreau import Moreau
from .protocol import Oracle

# Subgradient regularization needs the pieces, so it does not go through the scalar protocol.
_NAMED = {"regularized": None, "goldstein": Goldstein(), "bundle": Bundle(), "moreau": Moreau()}


def check_oracle(oracle: object, method: str) -> Oracle | None:
    if isinstance(oracle, type):
        raise TypeError(f"oracle must be an instance: write {oracle.__name__}().")
    if not isinstance(oracle, str) and isinstance(oracle, Oracle):
        chosen: Oracle | None = oracle
    else:
        chosen = _NAMED[check_choice("oracle", oracle, _NAMED)]
    if chosen is not None and method == "accelerated":
        raise ValueError(
            f'oracle={oracle!r} needs method="basic" or "adaptive". The accelerated method builds '
            "its own model, and takes a scalar loss as it is."
        )
    return chosen
