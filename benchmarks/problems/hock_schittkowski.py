"""Programs from Hock and Schittkowski's "Test Examples for Nonlinear Programming Codes" (1981).

The numbers, starts and optima are theirs. Each function returns the cost, the inequalities as ≥ 0,
and the equalities.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, cos, exp, log, sin

from torch_srd import Constrained, Result, minimize

Range = tuple[float | None, float | None]
FREE, POSITIVE, ROOT_2 = (None, None), (0, None), math.sqrt(2)


@dataclass(frozen=True)
class Program:
    number: int
    start: Sequence[float]
    optimum: float
    functions: Callable[..., tuple[Tensor, list[Tensor], list[Tensor]]]
    bounds: Sequence[Range] | None = None

    def constrained(self, x: Tensor) -> Constrained:
        cost, margins, equalities = self.functions(*x)
        return Constrained(cost, [-margin for margin in margins], equalities)

    def solve(self) -> Result:
        start = torch.tensor(self.start, dtype=torch.float64)
        return minimize(self.constrained, start, bounds=self.bounds, max_steps=1000)

    def is_solved(self, value: float, violation: float) -> bool:
        return violation <= 1e-7 and abs(value - self.optimum) <= 1e-6 * max(1, abs(self.optimum))


def _banana(a: Tensor, b: Tensor) -> Tensor:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _sphere_and_products(a, b, c, d, e):
    squares = a**2 + b**2 + c**2 + d**2 + e**2
    return [squares - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _number_46(a, b, c, d, e):
    cost = (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return cost, [], [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]


def _number_56(a, b, c, d, e, f, g):
    sides = [a - 4.2 * sin(d) ** 2, b - 4.2 * sin(e) ** 2, c - 4.2 * sin(f) ** 2]
    return -a * b * c, [], [*sides, a + 2 * b + 2 * c - 7.2 * sin(g) ** 2]


def _number_60(a, b, c):
    cost = (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4
    return cost, [], [a * (1 + b**2) + c**4 - 4 - 3 * ROOT_2]


def _number_61(a, b, c):
    cost = 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c
    return cost, [], [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]


def _number_63(a, b, c):
    cost = 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c
    return cost, [], [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25]


def _number_64(a, b, c):
    cost = 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c
    return cost, [1 - 4 / a - 32 / b - 120 / c], []


def _number_71(a, b, c, d):
    return a * d * (a + b + c) + c, [a * b * c * d - 25], [a**2 + b**2 + c**2 + d**2 - 40]


def _number_77(a, b, c, d, e):
    cost, _, (first, second) = _number_46(a, b, c, d, e)
    return cost + (a - 1) ** 2, [], [first + 1 - 2 * ROOT_2, second - 6 - ROOT_2]


def _number_79(a, b, c, d, e):
    cost = (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4
    first, second = a + b**2 + c**3 - 2 - 3 * ROOT_2, b - c**2 + d + 2 - 2 * ROOT_2
    return cost, [], [first, second, a * e - 2]


def _number_106(a, b, c, d, e, f, g, h):
    linear = [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e)]
    products = [
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]
    return a + b + c, linear + products, []


_ANGLE, _WIDE = math.asin(math.sqrt(1 / 4.2)), [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3
# fmt: off
PROGRAMS = [
    Program(1, [-2, 1], 0, lambda a, b: (_banana(a, b), [], []), [FREE, (-1.5, None)]),
    Program(5, [0, 0], -math.sqrt(3) / 2 - math.pi / 3,
            lambda a, b: (sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [], []),
            [(-1.5, 4), (-3, 3)]),
    Program(6, [-1.2, 1], 0, lambda a, b: ((1 - a) ** 2, [], [10 * (b - a**2)])),
    Program(7, [2, 2], -math.sqrt(3),
            lambda a, b: (log(1 + a**2) - b, [], [(1 + a**2) ** 2 + b**2 - 4])),
    Program(9, [0, 0], -0.5,
            lambda a, b: (sin(math.pi * a / 12) * cos(math.pi * b / 16), [], [4 * a - 3 * b])),
    Program(15, [-2, 1], 306.5, lambda a, b: (_banana(a, b), [a * b - 1, a + b**2], []),
            [(None, 0.5), FREE]),
    Program(17, [-2, 1], 1, lambda a, b: (_banana(a, b), [b**2 - a, a**2 - b], []),
            [(-0.5, 0.5), (None, 1)]),
    Program(18, [2, 2], 5,
            lambda a, b: (0.01 * a**2 + b**2, [a * b - 25, a**2 + b**2 - 25], []),
            [(2, 50), (0, 50)]),
    Program(19, [20.1, 5.84], -6961.81381,
            lambda a, b: ((a - 10) ** 3 + (b - 20) ** 3,
                          [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
                          []),
            [(13, 100), (0, 100)]),
    Program(23, [3, 1], 2,
            lambda a, b: (a**2 + b**2, [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9,
                                        a**2 - b, b**2 - a], []),
            [(-50, 50)] * 2),
    Program(24, [1, 0.5], -1,
            lambda a, b: (((a - 3) ** 2 - 9) * b**3 / 27 / 3**0.5,
                          [a / 3**0.5 - b, a + 3**0.5 * b, 6 - a - 3**0.5 * b], []),
            [POSITIVE] * 2),
    Program(26, [-2.6, 2, 2], 0,
            lambda a, b, c: ((a - b) ** 2 + (b - c) ** 4, [], [(1 + b**2) * a + c**4 - 3])),
    Program(27, [2, 2, 2], 0.04,
            lambda a, b, c: (0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [], [a + c**2 + 1])),
    Program(29, [1, 1, 1], -16 * ROOT_2,
            lambda a, b, c: (-a * b * c, [48 - a**2 - 2 * b**2 - 4 * c**2], [])),
    Program(30, [1, 1, 1], 1, lambda a, b, c: (a**2 + b**2 + c**2, [a**2 + b**2 - 1], []),
            [(1, 10), (-10, 10), (-10, 10)]),
    Program(31, [1, 1, 1], 6, lambda a, b, c: (9 * a**2 + b**2 + 9 * c**2, [a * b - 1], []),
            [(-10, 10), (1, 10), (-10, 1)]),
    Program(36, [10, 10, 10], -3300, lambda a, b, c: (-a * b * c, [72 - a - 2 * b - 2 * c], []),
            [(0, 20), (0, 11), (0, 42)]),
    Program(37, [10, 10, 10], -3456,
            lambda a, b, c: (-a * b * c, [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], []),
            [(0, 42)] * 3),
    Program(39, [2, 2, 2, 2], -1, lambda a, b, c, d: (-a, [], [b - a**3 - c**2, a**2 - b - d**2])),
    Program(40, [0.8] * 4, -0.25,
            lambda a, b, c, d: (-a * b * c * d, [], [a**3 + b**2 - 1, a**2 * d - c, d**2 - b])),
    Program(41, [2] * 4, 52 / 27, lambda a, b, c, d: (2 - a * b * c, [], [a + 2 * b + 2 * c - d]),
            [(0, 1)] * 3 + [(0, 2)]),
    Program(42, [1] * 4, 28 - 10 * ROOT_2,
            lambda a, b, c, d: ((a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + (d - 4) ** 2, [],
                                [a - 2, c**2 + d**2 - 2])),
    Program(45, [2] * 5, 1, lambda a, b, c, d, e: (2 - a * b * c * d * e / 120, [], []),
            [(0, i) for i in range(1, 6)]),
    Program(46, [ROOT_2 / 2, 1.75, 0.5, 2, 2], 0, _number_46),
    Program(56, [1, 1, 1, *[_ANGLE] * 3, math.asin(math.sqrt(5 / 7.2))], -3.456, _number_56),
    Program(60, [2, 2, 2], 0.03256820025, _number_60, [(-10, 10)] * 3),
    Program(61, [0, 0, 0], -143.6461422, _number_61),
    Program(63, [2, 2, 2], 961.7151721, _number_63, [POSITIVE] * 3),
    Program(64, [1, 1, 1], 6299.842428, _number_64, [(1e-5, None)] * 3),
    Program(71, [1, 5, 5, 1], 17.0140173, _number_71, [(1, 5)] * 4),
    Program(77, [2] * 5, 0.24150513, _number_77),
    Program(78, [-2, 1.5, 2, -1, -1], -2.91970041,
            lambda *x: (math.prod(x), [], _sphere_and_products(*x))),
    Program(79, [2] * 5, 0.0787768209, _number_79),
    Program(80, [-2, 2, 2, -1, -1], 0.0539498478,
            lambda *x: (exp(math.prod(x)), [], _sphere_and_products(*x)), _WIDE),
    # The book's 7049.330923 is not quite the least. This is the later, accepted value.
    Program(106, [5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.24802, _number_106,
            [(100, 10000), (1000, 10000), (1000, 10000)] + [(10, 1000)] * 5),
]
# fmt: on
