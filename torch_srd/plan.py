"""Which methods a full-batch problem gets, and in what order. n counts parameters, and m pieces.

A method in the plan may still decline, on what it finds: dense rows, noisy data, or no descent.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from .limits import FEW_GROUPS, FEW_PIECES, LARGE_MODEL, SMALL_MODEL, STACKED_GRADIENTS
from .obstacles import Obstacle

# The largest side of a dense matrix that a step factorises, which takes about a second.
DENSE_MATRIX = 2000
# The most entries whose bounds are constraints in a dense QP. It has two rows for each.
BOUNDS_IN_QP = 1000
# Beyond this n, an active-set QP needs so many pivots that Newton's steps are quicker.
FEW_PIVOTS = 100
# Up to this n, a network's residuals get Gauss-Newton steps. Beyond, a sketch of their Jacobian
# would have room for fewer than 500 rows.
GAUSS_NEWTON = STACKED_GRADIENTS // 500
# Up to this many residuals, it is worth a few passes to see whether a regression has little noise.
PREDICTED_RESIDUALS = 10_000
# A Jacobian with this many entries costs less than the fixed overhead of a few backward passes.
TINY_JACOBIAN = 1 << 16
# Up to this m · n, preconditioning the groups' gradients costs little, however few the samples are.
SMALL_JACOBIAN = 1 << 20
# Up to this m · n · min(m, n), factorising J costs no more than the steps that it saves.
QUICK_FACTORISATION = 1 << 28
# A metric learns this many directions by itself, in fewer steps than it takes to unlearn them.
QUICKLY_LEARNED = 30
# Up to this n a verdict may measure the Hessian, which takes three gradients for each parameter.
MEASURED_HESSIAN = 24

_SHALLOW = 2  # A graph with no result longer than this many vectors has no hidden layer.
_ROWS_A_PASS = 16  # There this many rows of J, batched, cost as much as one pass with its trial.
_PRODUCTS_A_STEP = 10  # And this many of the Hessian cost as much as a whole step.
# A full BFGS matrix forgets nothing, but costs its entries. Each step taken pays for this many.
_ENTRIES_A_STEP = 1000
# On one layer, this many moves for each row of the Gram matrix cost as much as an exact solution.
_MOVES_A_ROW = 0.15
_MOST_STEP_WORK = 4_000_000  # Moves times parameters, so that a step stays short.
# The metric costs as much for each pool's gradient as a pass over about this many samples.
_SAMPLES_A_POOL = 250
# Solving the paper's subproblem by column generation takes at least about this many passes.
_PRICING_PASSES = 1000


class Method(enum.Enum):
    """In the order in which they are tried."""

    #: Levenberg and Marquardt's steps on a network's residuals. They keep constraints themselves.
    GAUSS_NEWTON = "gauss-newton"
    #: The bounds and the exact penalty. The methods after it then run on the problem that it makes.
    CONSTRAINED = "constrained"
    #: Steps with the exact Hessian, where the kinked pieces are sparse or affine.
    NEWTON = "newton"
    #: Cheap moves on a network, under a metric that knows its layers.
    MOVES = "layer-wise"
    #: Exact steps under a learned metric.
    QUASI_NEWTON = "quasi-newton"
    #: Searches with other metrics and models, before the verdict.
    PROBES = "probes"


class Traits(NamedTuple):
    """What is known of a problem without a backward pass."""

    parameters: int
    #: With the constraints and any faces of the box, but without the weight decay.
    pieces: int
    decay: bool = False
    #: How many of them are faces, if the bounds are in the QP.
    faces: int | None = None

    #: The matrix layers that can be read from the graph.
    layers: int = 0
    #: Whether there are several weight matrices, even if their layers cannot be read.
    has_matrices: bool = False
    #: The entries of the graph's largest intermediate result.
    breadth: float = math.inf
    #: The samples behind the pieces, if those are plain group means.
    samples: float = math.inf
    has_jacobian: bool = False
    allows_jacobian: bool = True
    allows_hessian: bool = True
    has_scipy: bool = True

    convex: bool = True
    #: Whether the kinks are those of several norms or a limit, which no QP can hold.
    needs_cones: bool = False
    #: Whether the weights y cannot change, as under a mean.
    linear: bool = False
    smoothable: bool = True
    #: Whether an h that is not convex has convex kinks, where a minimum may lie.
    has_valleys: bool = False
    #: Whether a weighted sum of squares can stand for h.
    reweightable: bool = False
    #: The pieces under maxima and norms, or 0 if another term is curved.
    kinks: int = 0

    #: Whether there are constraints or bounds that no penalty or partition has taken in yet.
    constrained: bool = False
    bounded: bool = False
    #: Whether the constraints include an `AtMost`.
    limited: bool = False
    #: Whether this is the problem that `Method.CONSTRAINED` has made.
    restricted: bool = False

    gram: str = "auto"


class JacobianCost(enum.IntEnum):
    """How dear J is, by the first occasion on which it is worth assembling."""

    #: Always. It depends on sizes alone, so that one process and several start out the same way.
    CHEAP = enum.auto()
    #: From the default method's first step.
    QUICK = enum.auto()
    #: Once moves are slow. One layer gives it in one pass.
    AFFORDABLE = enum.auto()
    #: Once, to check a verdict.
    FOR_VERDICT = enum.auto()
    #: When nothing else makes progress.
    FITS = enum.auto()
    TOO_LARGE = enum.auto()


class JacobianPlan(NamedTuple):
    """When all of J is assembled."""

    #: For the first exact step.
    at_once: bool
    #: In place of a bundle that has become dear or slow.
    later: bool
    #: For the probes.
    for_verdict: bool
    #: For the constraints' slopes, and for every step under them.
    for_constraints: bool
    #: For Algorithms 1 and 2.
    for_paper: bool
    #: The backward passes that it costs, by rows or by columns.
    passes: int


class MetricPlan(NamedTuple):
    #: Whether an n × n matrix may be factorised at all.
    factorises: bool
    #: Whether the first pair makes it full BFGS rather than L-BFGS, and if not, after what steps.
    dense: bool
    dense_after: float
    #: Whether the first metric may come from J, and whether a poor first step then drops it.
    whitened: bool
    on_trial: bool


class MovePlan(NamedTuple):
    #: The most that one step is meant to make.
    in_a_step: int
    #: Whether exact steps are cheap enough to take over early, and after what moves they must.
    exact_is_cheap: bool
    exact_after: float
    #: The most pools of a move on the QP, and the most for which each piece is one.
    pools: int
    single_pools: float
    #: Whether more groups than that are pooled in bands.
    bands: bool


class BoundsPlan(NamedTuple):
    #: Whether every entry starts with faces in the QP.
    faced_at_once: bool
    #: The most entries that get faces once clipped steps have jammed.
    most_faced: int
    #: The clipped steps after which Newton's take over.
    clipped_steps: float


class NewtonPlan(NamedTuple):
    #: Whether the derivatives are read whole, with no look at their structure.
    reads_whole: bool
    #: Whether the Hessian may be a dense matrix, and otherwise the highest rank of its factor.
    dense_hessian: bool
    most_rank: int
    #: The most kinked rows that may be dense.
    dense_rows: int


class Plan(NamedTuple):
    methods: tuple[Method, ...]
    #: What keeps out each of the others that would suit the problem.
    obstacles: Mapping[Method, Obstacle]
    #: The name of the first quasi-Newton model.
    model: str
    jacobian: JacobianPlan
    metric: MetricPlan
    moves: MovePlan
    bounds: BoundsPlan
    newton: NewtonPlan
    #: Whether signs of kinks inside the pieces switch the model to cuts at the trials. A network
    #: has too many kinks for that to pay, and switches only when nothing else descends. So does
    #: a problem with many known kinks, each of which the cuts would have to learn again.
    cuts_at_kinks: bool
    #: Whether a probe may measure the Hessian.
    measures_hessian: bool
    #: Whether a run that hardly gains may end early, since its last digits would be dear.
    ends_early: bool
    #: The most rows of a Gauss-Newton step, and the most residuals that are tested for noise.
    sketch_rows: int
    predicted_residuals: int


@lru_cache(maxsize=256)
def plan(traits: Traits) -> Plan:
    n, cost, small = traits.parameters, _jacobian_cost(traits), traits.parameters <= SMALL_MODEL
    jacobian = _jacobian(traits, cost)
    on_jacobian = jacobian.at_once and _has_atoms(traits)
    suitable = _suitable(traits, cost)
    obstacles = {m: found for m in suitable if (found := _obstacle(traits, m)) is not None}
    methods = [method for method in suitable if method not in obstacles]
    # The bundles of exact steps hold dozens of vectors.
    if not (Method.MOVES in methods and _is_huge(traits)):
        methods += [Method.QUASI_NEWTON, Method.PROBES]
    return Plan(
        methods=tuple(methods),
        obstacles=obstacles,
        model="family" if traits.has_valleys else "jacobian" if on_jacobian else "sketch",
        jacobian=jacobian,
        metric=_metric(traits),
        moves=_moves(traits, cost),
        bounds=_bounds(traits, cost, jacobian),
        newton=_newton(traits),
        cuts_at_kinks=small and min(traits.kinks, n) <= QUICKLY_LEARNED,
        measures_hessian=traits.pieces <= n <= MEASURED_HESSIAN,
        ends_early=not small,
        sketch_rows=min(DENSE_MATRIX, STACKED_GRADIENTS // n),
        predicted_residuals=PREDICTED_RESIDUALS,
    )


def _suitable(traits: Traits, cost: JacobianCost) -> list[Method]:
    """Return those that would come before the quasi-Newton steps, but for any obstacle."""
    n, is_network = traits.parameters, _is_network(traits)
    kinks = traits.kinks + (n if traits.kinks and traits.bounded else 0)
    has_many = traits.needs_cones or (n > FEW_PIVOTS and kinks > FEW_PIECES)
    # One layer with few pieces is solved in a few dozen exact steps.
    one_layer = traits.layers == 1 and cost > JacobianCost.QUICK
    is_unread = traits.has_matrices and not traits.layers and n > SMALL_MODEL
    suits = {
        Method.GAUSS_NEWTON: traits.reweightable and traits.layers > 1 and not traits.restricted,
        Method.CONSTRAINED: traits.constrained,
        Method.NEWTON: traits.convex and traits.kinks > 0 and has_many and not is_network,
        Method.MOVES: traits.layers > 1 or one_layer or is_unread or _is_huge(traits),
    }
    return [method for method in suits if suits[method]]


def _obstacle(traits: Traits, method: Method) -> Obstacle | None:
    found = {
        Method.GAUSS_NEWTON: {
            Obstacle.BOUNDS: traits.bounded or traits.limited,
            Obstacle.TOO_MANY_PARAMETERS: traits.parameters > GAUSS_NEWTON,
        },
        Method.NEWTON: {
            Obstacle.NO_SECOND_DERIVATIVE: not traits.allows_hessian,
            Obstacle.NO_SCIPY: not traits.has_scipy,
        },
        Method.MOVES: {
            Obstacle.NO_SMOOTHING: not traits.smoothable,
            Obstacle.UNREAD_LAYERS: not (traits.layers or _is_huge(traits)),
        },
    }
    if method not in found:
        return None
    forced = Obstacle.FORCED_GRAM if traits.gram != "auto" else None
    return next((obstacle for obstacle, holds in found[method].items() if holds), forced)


def _newton(traits: Traits) -> NewtonPlan:
    n = traits.parameters
    is_dense = n <= DENSE_MATRIX
    in_memory = STACKED_GRADIENTS // n
    return NewtonPlan(
        reads_whole=n <= FEW_PIVOTS,
        dense_hessian=is_dense,
        most_rank=min(n // 2, DENSE_MATRIX, 2 * in_memory),
        dense_rows=in_memory if is_dense else min(DENSE_MATRIX, in_memory),
    )


def _jacobian(traits: Traits, cost: JacobianCost) -> JacobianPlan:
    auto, forced = traits.gram == "auto", traits.gram == "jacobian"
    passes = min(_rows(traits), 2 * traits.parameters + 2)
    passes = passes // _ROWS_A_PASS if _is_shallow(traits) else passes
    beats_pricing = cost <= JacobianCost.FITS and passes <= _PRICING_PASSES
    return JacobianPlan(
        at_once=forced or (auto and cost <= JacobianCost.AFFORDABLE),
        later=auto and cost <= JacobianCost.FITS and _has_atoms(traits),
        for_verdict=auto and cost <= JacobianCost.FOR_VERDICT,
        for_constraints=(auto or forced) and cost <= JacobianCost.QUICK,
        for_paper=forced or (auto and (beats_pricing or cost is JacobianCost.CHEAP)),
        passes=passes,
    )


def _metric(traits: Traits) -> MetricPlan:
    n = traits.parameters
    # With more pieces than that, J gives a full matrix from the start.
    grows = SMALL_MODEL < n <= DENSE_MATRIX and traits.pieces <= n and not _is_network(traits)
    return MetricPlan(
        factorises=n <= DENSE_MATRIX,
        dense=n <= SMALL_MODEL,
        dense_after=n * n / _ENTRIES_A_STEP if grows else math.inf,
        whitened=traits.convex and traits.layers <= 1,
        on_trial=n <= QUICKLY_LEARNED,
    )


def _moves(traits: Traits, cost: JacobianCost) -> MovePlan:
    n, cheap = traits.parameters, cost <= JacobianCost.AFFORDABLE
    in_memory = min(FEW_GROUPS, STACKED_GRADIENTS // n - 1) if n < LARGE_MODEL else 0
    in_time = max(SMALL_JACOBIAN / n, traits.samples / _SAMPLES_A_POOL)
    one_layer = cheap and traits.layers == 1
    return MovePlan(
        in_a_step=max(_MOST_STEP_WORK // n, 1),
        exact_is_cheap=cheap,
        exact_after=_MOVES_A_ROW * min(_rows(traits), n) if one_layer else math.inf,
        pools=in_memory,
        single_pools=min(in_memory, in_time),
        # They gain less than single groups do, and so pay only with a cheap metric.
        bands=in_time >= FEW_GROUPS,
    )


def _bounds(traits: Traits, cost: JacobianCost, jacobian: JacobianPlan) -> BoundsPlan:
    n = traits.parameters
    clipped_steps = math.inf if _is_network(traits) else n / _PRODUCTS_A_STEP
    if n <= BOUNDS_IN_QP:
        return BoundsPlan(n <= FEW_PIVOTS and jacobian.for_constraints, n, clipped_steps)
    in_memory = max((STACKED_GRADIENTS // n - _rows(traits)) // 2, 0)
    most_faced = min(BOUNDS_IN_QP, in_memory) * (cost <= JacobianCost.FOR_VERDICT)
    return BoundsPlan(False, most_faced, clipped_steps)


def _jacobian_cost(traits: Traits) -> JacobianCost:
    n, m, rows = traits.parameters, traits.pieces, _rows(traits)
    one_pass = traits.layers and m <= FEW_GROUPS and m * n <= STACKED_GRADIENTS
    # Faces were chosen for the sake of the QP on J.
    faced = traits.faces is not None and traits.faces <= 2 * BOUNDS_IN_QP
    if one_pass or faced or traits.has_jacobian or m <= FEW_PIECES or m * n <= TINY_JACOBIAN:
        return JacobianCost.CHEAP
    fits = rows * n <= STACKED_GRADIENTS and min(rows, n) <= DENSE_MATRIX
    if not (fits and traits.allows_jacobian):
        return JacobianCost.TOO_LARGE
    if _is_shallow(traits) and rows * n * min(rows, n) <= QUICK_FACTORISATION:
        return JacobianCost.QUICK
    if traits.layers == 1:
        return JacobianCost.AFFORDABLE
    return JacobianCost.FOR_VERDICT if _is_shallow(traits) else JacobianCost.FITS


def _rows(traits: Traits) -> int:
    return traits.pieces + traits.decay


def _has_atoms(traits: Traits) -> bool:
    return traits.convex and not traits.linear


def _is_network(traits: Traits) -> bool:
    return traits.layers > 1 or traits.has_matrices


def _is_huge(traits: Traits) -> bool:
    return traits.parameters >= LARGE_MODEL and _is_network(traits)


def _is_shallow(traits: Traits) -> bool:
    longest = _SHALLOW * max(_rows(traits), traits.parameters)
    return traits.breadth <= longest and traits.layers <= 1
