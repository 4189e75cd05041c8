"""The method of `active_set` in loops for Numba, with a Cholesky factor that each pivot updates.

In each range one variable, the anchor, balances the sum. The others that are free are *moving*.
`root` is the upper triangular factor of their curvature, in the order of `moving`.
"""

import math
from functools import partial
from typing import NamedTuple

import numba
import numpy as np

from .active_set import OVERSHOOT, ROUNDING, WIDENING

# A variable with less than this fraction of its curvature left depends on the others.
_DEPENDENT = 1e-13
# Differences from a much longer row would drown a short one in rounding.
_SHORTER = 0.1
# Cycles are found among this many faces, each hashed with this prime.
_FACES_REMEMBERED = 64
_HASH = 1_000_003
_Bounds = tuple[np.ndarray, np.ndarray]


class _Problem(NamedTuple):
    #: K, or if `factored` the Z of K = Z Zᵀ.
    matrix: np.ndarray
    factored: bool
    norms: np.ndarray
    epsilon: float
    range_of: np.ndarray


class _Face(NamedTuple):
    moving: np.ndarray
    #: The last entry is the -1 that stands for no anchor, outside all ranges.
    anchors: np.ndarray
    root: np.ndarray
    scratch: np.ndarray


# Only `pivot` is called from Python. Sparing the rest their wrappers halves the time to compile.
_inner = partial(numba.njit, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_summing = _inner(fastmath={"reassoc", "contract"})


@_summing
def _multiply(problem: _Problem, y: np.ndarray, pull: np.ndarray, scratch: np.ndarray) -> None:
    matrix = problem.matrix
    total = scratch if problem.factored else pull
    for j in range(matrix.shape[1]):
        total[j] = 0.0
    for i in range(len(y)):
        weight = y[i]
        if weight != 0:
            for j in range(matrix.shape[1]):
                total[j] += weight * matrix[i, j]
    for i in range(len(y) if problem.factored else 0):
        product = 0.0
        for j in range(matrix.shape[1]):
            product += matrix[i, j] * total[j]
        pull[i] = product


@_summing
def _curvatures(problem: _Problem, face: _Face, size: int, out: np.ndarray) -> None:
    """The products of the last of `size` moves with each of them."""
    matrix, i = problem.matrix, face.moving[size - 1]
    a = face.anchors[problem.range_of[i]]
    for place in range(size):
        j = face.moving[place]
        b = face.anchors[problem.range_of[j]]
        total, with_a, with_b = 0.0, 1.0 * (a >= 0), 1.0 * (b >= 0)
        if problem.factored:
            first, second, third, fourth = matrix[i], matrix[a], matrix[j], matrix[b]
            for c in range(len(first)):
                total += (first[c] - with_a * second[c]) * (third[c] - with_b * fourth[c])
        else:
            total = matrix[i, j] - with_a * matrix[a, j]
            total -= with_b * (matrix[i, b] - with_a * matrix[a, b])
        out[place] = problem.epsilon * total


@_inner
def _forward(root: np.ndarray, size: int, vector: np.ndarray) -> None:
    for i in range(size):
        vector[i] = solved = vector[i] / root[i, i]
        row, rest = root[i, i + 1 : size], vector[i + 1 : size]
        for j in range(len(row)):
            rest[j] -= solved * row[j]


@_summing
def _backward(root: np.ndarray, size: int, vector: np.ndarray) -> None:
    for i in range(size - 1, -1, -1):
        row, rest, total = root[i, i + 1 : size], vector[i + 1 : size], 0.0
        for j in range(len(row)):
            total += row[j] * rest[j]
        vector[i] = (vector[i] - total) / root[i, i]


@_inner
def _append(problem: _Problem, face: _Face, size: int, variable: int, floor: float) -> bool:
    """Set a variable moving, and say whether it is independent of the first `size`."""
    column, face.moving[size] = face.scratch, variable
    _curvatures(problem, face, size + 1, column)
    _forward(face.root, size, column)
    left = column[size]
    for i in range(size):
        face.root[i, size] = column[i]
        left -= column[i] * column[i]
    # As in `ridge_for`: along a flat direction the step is so long that a bound stops it.
    square = problem.epsilon * problem.norms[variable] ** 2
    face.root[size, size] = math.sqrt(max(left, 0.0) + ROUNDING * square + floor)
    return left > _DEPENDENT * square


@_inner
def _remove(face: _Face, size: int, place: int) -> None:
    """Drop a column, and rotate the rows below it back into a triangle."""
    root = face.root
    for i in range(size):
        row = root[i, max(i - 1, place) : size]
        for j in range(len(row) - 1):
            row[j] = row[j + 1]
    for i in range(place, size - 1):
        face.moving[i] = face.moving[i + 1]
        above, below = root[i, i : size - 1], root[i + 1, i : size - 1]
        length = math.hypot(above[0], below[0])
        cosine, sine = above[0] / length, below[0] / length
        for j in range(len(above)):
            first, second = above[j], below[j]
            above[j], below[j] = cosine * first + sine * second, cosine * second - sine * first


@_inner
def _anchor(
    problem: _Problem, face: _Face, size: int, label: int, keeps_old: bool, floor: float
) -> int:
    """Make a range's shortest moving row its anchor. Return how many are moving then."""
    members, count, shortest = np.empty(size, np.int64), 0, 0
    for place in range(size - 1, -1, -1):
        if problem.range_of[face.moving[place]] == label:
            members[count] = face.moving[place]
            if problem.norms[members[count]] < problem.norms[members[shortest]]:
                shortest = count
            _remove(face, size, place)
            count, size = count + 1, size - 1
    old, face.anchors[label] = face.anchors[label], members[shortest] if count else -1
    for place in range(count - 1, -1, -1):
        if place != shortest or keeps_old:
            _append(problem, face, size, old if place == shortest else members[place], floor)
            size += 1
    return size


@_inner
def _price(
    problem: _Problem,
    face: _Face,
    values: np.ndarray,
    can_rise: np.ndarray,
    y: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Fill in each variable's slope against its anchor. An idle range's steepest anchors it."""
    pull, epsilon, anchors = slope, problem.epsilon, face.anchors
    _multiply(problem, y, pull, face.scratch)
    start = 0
    while start < len(y):
        label, stop = problem.range_of[start], start + 1
        while stop < len(y) and problem.range_of[stop] == label:
            stop += 1
        a = anchors[label]
        for i in range(start, stop if label >= 0 and a < 0 else start):
            if can_rise[i] and (a < 0 or values[i] - values[a] > epsilon * (pull[i] - pull[a])):
                a = anchors[label] = i
        level, pulled = (values[a], pull[a]) if a >= 0 else (0.0, 0.0)
        for i in range(start, stop):
            full = label >= 0 > a
            slope[i] = 0.0 if full else (values[i] - level) - epsilon * (pull[i] - pulled)
        start = stop


@_inner
def _step(
    problem: _Problem,
    face: _Face,
    size: int,
    slope: np.ndarray,
    bounds: _Bounds,
    y: np.ndarray,
) -> float:
    """Move towards the face's best point. Return how much of the way the bounds allowed."""
    (lower, upper), moving, anchors, move = bounds, face.moving, face.anchors, face.scratch
    count = size + len(anchors) - 1
    for i in range(count + 1):
        move[i] = slope[moving[i]] if i < size else 0.0
    _forward(face.root, size, move)
    _backward(face.root, size, move)
    for i in range(size):
        label = problem.range_of[moving[i]]
        if label >= 0:
            move[size + label] -= move[i]
    length = 1.0
    for moves in (False, True):
        for place in range(count):
            rate = move[place]
            if not abs(rate) < math.inf:
                return math.nan
            if rate != 0:
                i = moving[place] if place < size else anchors[place - size]
                bound = upper[i] if rate > 0 else lower[i]
                reach = (bound - y[i]) / rate
                if not moves:
                    length = min(length, reach)
                elif reach > length * OVERSHOOT:
                    y[i], move[place] = min(max(y[i] + length * rate, lower[i]), upper[i]), 0.0
                else:
                    y[i] = bound
    return length


@_inner
def _restore_sums(range_of: np.ndarray, totals: np.ndarray, bounds: _Bounds, y: np.ndarray) -> None:
    """Keep rounding from piling up over warm starts, as `WeightSet.repair` does."""
    (lower, upper), start = bounds, 0
    while start < len(y):
        label, stop, total, mass, room, roomiest = range_of[start], start, 0.0, 0.0, 0.0, start
        while stop < len(y) and range_of[stop] == label:
            total, mass = total + y[stop], mass + abs(y[stop])
            slack = min(y[stop] - lower[stop], upper[stop] - y[stop])
            if slack > room:
                room, roomiest = slack, stop
            stop += 1
        if label >= 0 and 1e-15 * mass < abs(totals[label] - total) <= room:
            y[roomiest] += totals[label] - total
        start = stop


@_inner
def _first_face(
    problem: _Problem, face: _Face, bounds: _Bounds, y: np.ndarray, floor: float
) -> int:
    """Anchor each range, and set moving what is inside its bounds. Return how many that is."""
    (lower, upper), anchors, norms = bounds, face.anchors, problem.norms
    for label in range(len(anchors)):
        anchors[label] = -1
    for i in range(len(y)):
        label = problem.range_of[i]
        a = anchors[label]
        if label >= 0 and lower[i] < y[i] < upper[i] and (a < 0 or norms[i] < norms[a]):
            anchors[label] = i
    # Not a literal 0, for which Numba would compile each function once more.
    size, most = len(y) - len(y), min(problem.matrix.shape[1], len(face.moving))
    for i in range(len(y)):
        if lower[i] < y[i] < upper[i] and i != anchors[problem.range_of[i]] and size < most:
            size += _append(problem, face, size, i, floor)
    return size


@_inner
def _entering(
    problem: _Problem, face: _Face, slope: np.ndarray, bounds: _Bounds, y: np.ndarray, noise: float
) -> int:
    """Dantzig's rule: the variable whose feasible slope most exceeds its rounding, or -1."""
    (lower, upper), best, entering = bounds, 0.0, -1
    for i in range(len(y)):
        if y[i] < upper[i] if slope[i] > 0 else y[i] > lower[i]:
            a = face.anchors[problem.range_of[i]]
            excess = abs(slope[i]) - noise * (
                problem.norms[i] + (problem.norms[a] if a >= 0 else 0.0)
            )
            if excess > best:
                best, entering = excess, i
    return entering


@_inner
def _is_among(number: int, numbers: np.ndarray, count: int) -> bool:
    found = False
    for place in range(count):
        found |= numbers[place] == number
    return found


@_inner
def _drop_blocked(
    problem: _Problem, face: _Face, size: int, bounds: _Bounds, y: np.ndarray, floor: float
) -> int:
    """Stop the variables that met a bound, which `_step` has left marked in `scratch`."""
    (lower, upper), anchors, ranges = bounds, face.anchors, len(face.anchors) - 1
    # For each range: -1 if its anchor met a bound, and otherwise whether any member still moves.
    members = np.empty(ranges + 1, np.int64)
    for label in range(ranges):
        members[label] = -1 if face.scratch[size + label] != 0 else 0
    for place in range(size - 1, -1, -1):
        if face.scratch[place] != 0:
            _remove(face, size, place)
            size -= 1
        elif members[problem.range_of[face.moving[place]]] == 0:
            members[problem.range_of[face.moving[place]]] = 1
    for label in range(ranges):
        a = anchors[label]
        if members[label] < 0:
            size = _anchor(problem, face, size, label, size < 0, floor)
        elif a >= 0 and not (members[label] or lower[a] < y[a] < upper[a]):
            anchors[label] = -1
    return size


def _pivot(
    matrix: np.ndarray,
    factored: bool,
    norms: np.ndarray,
    values: np.ndarray,
    epsilon: float,
    lower: np.ndarray,
    upper: np.ndarray,
    range_of: np.ndarray,
    totals: np.ndarray,
    y: np.ndarray,
    max_pivots: int,
    max_repeats: int,
) -> bool:
    """Improve the feasible `y` in place, and say whether it is now optimal."""
    count, rank, ranges = len(y), matrix.shape[1], len(totals)
    room = min(count, 2 * rank + 8)
    problem = _Problem(matrix, factored, norms, epsilon, range_of)
    moving, anchors = np.empty(room, np.int64), np.empty(ranges + 1, np.int64)
    face = _Face(moving, anchors, np.empty((room, room)), np.empty(room + rank + ranges + 1))
    slope, can_rise = np.empty(count), np.empty(count, np.bool_)
    floor = 1e-300
    for value in values:
        floor = max(floor, 1e-60 * abs(value))
    size = _first_face(problem, face, (lower, upper), y, floor)
    seen = np.empty(_FACES_REMEMBERED, np.int64)
    tolerance, faces, repeats, blocked = ROUNDING * epsilon, 0, 0, False
    for _ in range(max_pivots):
        reach, code = 0.0, 0
        for i in range(count):
            can_rise[i], reach = y[i] < upper[i], reach + norms[i] * abs(y[i])
            code = code * _HASH + can_rise[i] + 2 * (y[i] > lower[i])
        _price(problem, face, values, can_rise, y, slope)
        if not blocked:
            entering = _entering(problem, face, slope, (lower, upper), y, tolerance * reach)
            if entering < 0 or repeats > max_repeats:
                _restore_sums(range_of, totals, (lower, upper), y)
                return entering < 0
            if _is_among(code, seen, min(faces, _FACES_REMEMBERED)):
                repeats, tolerance = repeats + 1, tolerance * WIDENING
            seen[faces % _FACES_REMEMBERED], faces = code, faces + 1
            if not _is_among(entering, moving, size):
                if size == room:
                    return False
                _append(problem, face, size, entering, floor)
                size, label = size + 1, range_of[entering]
                if label >= 0 and norms[entering] < _SHORTER * norms[anchors[label]]:
                    size = _anchor(problem, face, size, label, size > 0, floor)
                    _price(problem, face, values, can_rise, y, slope)
        fraction = _step(problem, face, size, slope, (lower, upper), y)
        if math.isnan(fraction):
            return False
        size = _drop_blocked(problem, face, size, (lower, upper), y, floor)
        blocked = fraction < 1 and size > 0
    return False


_VECTOR, _INDICES, _MATRIX = (
    numba.types.Array(kind, dimensions, "C", readonly=True)
    for kind, dimensions in ((numba.float64, 1), (numba.int64, 1), (numba.float64, 2))
)
_SIGNATURE = numba.boolean(
    *(_MATRIX, numba.boolean, _VECTOR, _VECTOR, numba.float64),
    *(_VECTOR, _VECTOR, _INDICES, _VECTOR, numba.float64[::1], numba.int64, numba.int64),
)
try:
    pivot = numba.njit(_SIGNATURE, error_model="numpy", cache=True)(_pivot)
except Exception:  # No folder can hold the cache, or a file in it is damaged.
    pivot = numba.njit(_SIGNATURE, error_model="numpy")(_pivot)
