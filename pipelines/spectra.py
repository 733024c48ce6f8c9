"""True eigenvalues of the domains in pipelines/domains, for tests, benchmarks and the paper's page."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import jn_zeros, jv, yv

# By the method of particular solutions; the table in github.com/hjrrockies/lappy.
L_SHAPE = [
    9.639723844021946, 15.197251926454308, 19.739208802178716, 29.521481114144848, 31.912635957137752,
    41.47450989021491, 44.94848778135119, 49.34802200544678, 49.34802200544678, 56.70960988738507,
    65.37653570984583, 71.05775564851349, 71.57267968033655, 78.95683520871486, 89.30166835196012,
]  # fmt: skip
# M. Dauge's benchmark values, good to about 1e-10.
FREE_L_SHAPE = [0, 1.47562182408, 3.53403136678, 9.86960440109, 9.86960440109, 11.3894793979]
# T. Driscoll, 1997.
DRUM = [
    2.5379439998, 3.65550971352, 5.17555935622, 6.53755744376, 7.24807786256, 9.2092949984, 10.5969856913,
    11.5413953956, 12.3370055014, 13.0536540557, 14.3138624643, 15.87130262, 16.941751688, 17.6651184368,
    18.9810673877,
]  # fmt: skip
# Graded finite elements of order 8, good to 5e-9 (serpentine) and 1e-7 (plate).
SERPENTINE = [
    153.345142, 153.373964, 154.283274, 155.191699, 156.363909, 157.610698, 158.629629, 177.3198,
    177.375581, 181.689246, 184.576688, 188.213722, 192.347601, 196.919616, 201.918215,
]  # fmt: skip
PERFORATED_PLATE = [
    68.7531721, 74.8572066, 84.6509572, 90.4230034, 96.9621166, 97.218414, 107.572919, 109.997378,
    121.505038, 136.416141, 188.981821, 189.864384, 195.389597, 197.342994, 197.39493,
]  # fmt: skip
# NAFEMS FV32, converged with NGSolve at order 9.
TAPERED_MEMBRANE_HERTZ = [44.617015, 130.009448, 162.688737, 245.985788, 379.716987, 391.404175]
# The clamped unit square in plane stress with Poisson's ratio 0.25, by NGSolve at order 6, for each a.
TWO_MATERIAL_YOUNG = "1 + 2*(1 + tanh(50*(x - a)))"
TWO_MATERIAL_PLATE = {0.0: 68.38995, 0.25: 39.84418, 0.5: 23.16137, 0.75: 16.37521, 1.0: 13.93568}
TWO_MATERIAL_MOMENTS = (28.80, 14.37)  # its mean and deviation for a uniform on (0, 1), good to about 3e-4
# The mean of ∫(T − T̂)² / ∫T² over 10⁶ of the paper's manufactured solutions, by the number of exact modes.
SEMICIRCLE_SAMPLE_ERRORS = {9: 0.02561, 15: 0.006858}


def _lowest(values, count):
    return np.sort(np.ravel(values))[:count]


def _roots(function, highest):
    grid = np.arange(0.5, highest, 0.05)
    signs = np.sign(function(grid))
    return [
        brentq(function, grid[i], grid[i + 1], xtol=1e-14) for i in np.flatnonzero(signs[:-1] * signs[1:] < 0)
    ]


def box(sides, count, free=False):
    """An interval, a rectangle or a brick."""
    squares = [(np.pi * (np.arange(count) + (not free)) / side) ** 2 for side in sides]
    return _lowest(sum(np.ix_(*squares)), count)


def semicircle(count):
    reach = int(3 * np.sqrt(count)) + 5
    return _lowest([jn_zeros(m, reach) ** 2 for m in range(1, reach)], count)


def disk(count):
    return _lowest([*jn_zeros(0, count) ** 2, *np.repeat(semicircle(count), 2)], count)


def bessel_zeros_squared(orders, count):
    """Of J_order, for orders that need not be whole. Repeat an order to repeat its eigenvalues."""
    return _lowest([root**2 for order in orders for root in _roots(lambda k, m=order: jv(m, k), 30)], count)


def ball(count):
    return bessel_zeros_squared([n + 0.5 for n in range(10) for _ in range(2 * n + 1)], count)


def annulus(inner, count):
    """Between the radii `inner` and 1."""
    values = []
    for m in range(count):
        highest = count + 2 * np.pi / (1 - inner)
        roots = _roots(lambda k, m=m: jv(m, k * inner) * yv(m, k) - jv(m, k) * yv(m, k * inner), highest)
        values += [root**2 for root in roots] * (2 if m else 1)
    return _lowest(values, count)


def thick_l(count):
    return _lowest(np.add.outer(L_SHAPE, box([1], count)), count)


def layered_square(coefficient):
    """The lowest of −∇·(c(x)∇u) on the unit square. With u = X(x)·sin πy, X's Prüfer angle must reach π."""

    def overshoot(eigenvalue):
        def rate(x, angle):
            c = coefficient(x)
            return np.pi * np.cos(angle) ** 2 / c + (eigenvalue / np.pi - np.pi * c) * np.sin(angle) ** 2

        path = solve_ivp(rate, (0, 1), [0.0], "DOP853", rtol=1e-12, atol=1e-12, max_step=0.05)
        return path.y[0, -1] - np.pi

    bounds = 2 * np.pi**2 * coefficient(np.linspace(0, 1, 101))
    return brentq(overshoot, 0.9 * bounds.min(), 1.1 * bounds.max(), xtol=1e-11)


# Upper bounds on the unit square's first p-eigenvalue: the least quotients found with about 1000 features.
P_SQUARE_BOUNDS = {1.5: 10.072079, 3: 62.7594, 5: 464.17}


def p_interval(p, mode=1):
    """An eigenvalue of the p-Laplacian on the unit interval."""
    return (p - 1) * (2 * np.pi * mode / (p * np.sin(np.pi / p))) ** p


def p_ball(p, dimension=2):
    """The unit disk's or ball's first p-eigenvalue: the radial equation for λ = 1, shot to its first zero."""

    def slopes(radius, state):
        height, flux = state[0], state[1]  # the flux is over the radius
        source = np.sign(height) * abs(height) ** (p - 1)
        return [-np.sign(flux) * abs(radius * flux) ** (1 / (p - 1)), (source - dimension * flux) / radius]

    def zero(radius, state):
        return state[0]

    zero.terminal = True
    path = solve_ivp(slopes, (1e-11, 50), [1, 1 / dimension], "DOP853", events=zero, rtol=1e-11, atol=1e-14)
    return path.t_events[0][0] ** p


def supported_plate(thickness: float, count: int) -> np.ndarray:
    """Mindlin's bending modes of a hard-supported unit square with ν = 0.3 and D / ρt = 1."""
    squares, rotary, shear = box([1, 1], count), thickness**2 / 12, 3.5 / thickness**2
    middle = 1 + squares * (rotary + 1 / shear)
    return np.asarray(2 * squares**2 / (middle + np.sqrt(middle**2 - 4 * squares**2 * rotary / shear)))
