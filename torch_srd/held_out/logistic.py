"""Multinomial logistic regression with a ridge penalty that is chosen by cross-validation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

_FOLDS = 5
# The ridge penalties on the summed loss, from strong to weak. The search ends after two rises.
_PENALTIES = [10 ** (power / 2) for power in range(10, -7, -1)]
_PATIENCE = 2
_ITERATIONS = 40
# Features are scaled by their spread within the classes, so that one which sets classes apart by
# itself, as a label does, is hardly penalised. This is the least spread, over the total one.
_LEAST_SPREAD = 1e-5
# On about this few rows, a feature may set the classes apart by chance.
_DOUBT = 10


@dataclass(frozen=True)
class Classifier:
    centre: Tensor
    coefficients: Tensor
    intercepts: Tensor
    #: For each row that it was fitted to, the logits from the folds without that row.
    held_out_logits: Tensor

    def logits(self, features: Tensor) -> Tensor:
        return (features - self.centre) @ self.coefficients + self.intercepts


def fit_classifier(features: Tensor, classes: Tensor) -> Classifier:
    """The features are float64, and the classes are 0, 1, ... with none left out."""
    targets = F.one_hot(classes).to(features)
    centre = features.mean(dim=0)
    scales = _inverse_spreads(features - centre, targets)
    # The solution lies in the span of the rows, and these axes make its Hessian nearly diagonal.
    left, singular, right = torch.linalg.svd((features - centre) * scales, full_matrices=False)
    design = torch.cat([left * singular, torch.ones_like(targets[:, :1])], dim=1)
    # Each class is spread evenly over the folds.
    folds = classes.argsort(stable=True).argsort() % _FOLDS
    masks = F.one_hot(folds, _FOLDS).T.to(features)
    # The last fit holds out nothing.
    kept = torch.cat([1 - masks, torch.ones_like(masks[:1])])
    weights = design.new_zeros(len(kept), design.shape[1], targets.shape[1])
    # A class of one row is missing from the fit that predicts it, which says nothing of a penalty.
    judged = targets.sum(dim=0)[classes] > 1
    least, rises, best = math.inf, 0, (weights[-1], targets)
    for penalty in _PENALTIES:
        weights = _solve(design, targets, kept, penalty, weights)
        logits = (masks[:, :, None] * (design @ weights[:-1])).sum(dim=0)
        loss = float(F.cross_entropy(logits[judged], classes[judged], reduction="sum"))
        rises = 0 if loss < least else rises + 1
        if loss < least:
            least, best = loss, (weights[-1], logits)
        if rises == _PATIENCE:
            break
    chosen, logits = best
    return Classifier(centre, scales[:, None] * (right.T @ chosen[:-1]), chosen[-1], logits)


def _inverse_spreads(centred: Tensor, targets: Tensor) -> Tensor:
    """Return one over each feature's spread within the classes, or 0 for a constant feature."""
    rows, count = targets.shape
    means = targets.T @ centred / targets.sum(dim=0)[:, None]
    total = centred.square().mean(dim=0)
    within = (centred - targets @ means).square().mean(dim=0)
    trust = (rows - count) / (rows - count + _DOUBT)
    spreads = total.sqrt() * (within / total).sqrt().clamp(min=_LEAST_SPREAD) ** trust
    return torch.where((centred != centred[0]).any(dim=0), 1 / spreads, 0.0)


def _solve(design: Tensor, targets: Tensor, kept: Tensor, penalty: float, start: Tensor) -> Tensor:
    """Fit one model for each row of `kept` at once, by L-BFGS."""
    penalties = torch.full_like(design[0], penalty)
    # The intercepts need only stay finite where a fold lacks a class.
    penalties[-1] = _PENALTIES[-1]
    units = (design.square().sum(dim=0) / 4 + penalties).rsqrt()[:, None]
    scaled = start / units
    optimizer = torch.optim.LBFGS(
        [scaled],
        max_iter=_ITERATIONS,
        tolerance_change=1e-4,
        history_size=10,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        weights = scaled * units
        log_probabilities = torch.einsum("nd,fdk->fnk", design, weights).log_softmax(dim=2)
        pulls = penalties[:, None] * weights
        residuals = kept[:, :, None] * (log_probabilities.exp() - targets)
        gradient = torch.einsum("nd,fnk->fdk", design, residuals) + pulls
        scaled.grad = (units * gradient).contiguous()
        return (pulls * weights).sum() / 2 - (kept[:, :, None] * targets * log_probabilities).sum()

    optimizer.step(closure)
    return scaled * units
