"""Float64 references that share no code and no method with the library.

Expectations integrate the Rice density. The power for a BER uses Wright's omega function, the
average rate uses the non-central chi-squared distribution, and HiGHS solves the discrete problem.
"""

import itertools

import numpy as np
from scipy import interpolate, optimize, sparse, special, stats

BITS = np.array([2.0, 4.0, 6.0])
QAM = {"bits": BITS, "a": np.full(3, 0.2), "b": 1.6 / (2**BITS - 1), "ber": 1e-3}

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


def rice_rule(cnr, error):
    """Values of γ and their probabilities, `[..., nodes]`."""
    cnr, error = (x[..., None].astype(float) for x in np.broadcast_arrays(cnr, error))
    centre = np.sqrt(cnr / np.where(error > 0, error, 1)) + 100 * (error == 0)
    near = centre < 6.5  # then the nodes crowd towards 0, where log(1 + pγ) bends
    low, width = np.maximum(-centre, -6.5), np.minimum(centre, 6.5) + 6.5
    offset = low + width * np.where(near, _NODES**3, _NODES)
    radius = centre + offset
    density = radius * np.exp(-(offset**2)) * special.i0e(2 * radius * centre)
    weight = density * _WEIGHTS * np.where(near, _NODES**2, 1)
    return np.where(error > 0, error * radius**2, cnr), weight / weight.sum(-1, keepdims=True)


def expected_rate(cnr, error, power):
    gamma, weight = rice_rule(cnr, error)
    return (weight * np.log1p(np.asarray(power, float)[..., None] * gamma)).sum(-1) / np.log(2)


def _power(gamma, weight, cutoff):
    mean = (weight * gamma).sum(-1)
    active = mean > cutoff
    gamma, cutoff = np.where(active[..., None], gamma, 1), np.where(active, cutoff, 1)
    power = 1 / cutoff - 1 / np.where(active, mean, 1)
    for _ in range(6):
        term = gamma / (1 + power[..., None] * gamma)
        first, second = (weight * term).sum(-1), (weight * term * term).sum(-1)
        power = np.maximum(power + first * (first / cutoff - 1) / second, 0)
    return np.where(active, power, 0)


def optimal_power(cnr, error, cutoff):
    return _power(*rice_rule(cnr, error), cutoff)


def continuous_dual(cnr, error, budget, weights):
    """The optimum of (18) for one problem; it is convex, and its slope is budget − power."""
    gamma, weight = rice_rule(cnr, error)
    weights = np.asarray(weights, float)[:, None]
    values = []

    def slope(log_price):
        price = np.exp(log_price)
        with np.errstate(divide="ignore"):
            power = _power(gamma, weight, price / weights)
        surplus = weights * (weight * np.log1p(power[..., None] * gamma)).sum(-1) - price * power
        values.append(price * budget + surplus.max(0).sum())
        return 1 - np.take_along_axis(power, surplus.argmax(0)[None], 0).sum() / budget

    top = np.log((weights * (weight * gamma).sum(-1)).max())
    high = min(top, np.log(weights.max() * gamma.shape[1] / budget)) + 1e-9
    low = high - 1
    while slope(low) > 0:
        low -= 1
    optimize.brentq(slope, low, high, xtol=1e-9)
    return min(values) / np.log(2)


def continuous_brute_force(cnr, error, budget, weights):
    """The optimum of (14), over every assignment."""
    users, subcarriers = cnr.shape
    owners = np.array(list(itertools.product(range(users), repeat=subcarriers)))
    gamma, weight = (x[owners, np.arange(subcarriers)] for x in rice_rule(cnr, error))
    weights = np.asarray(weights, float)[owners]
    low, high = np.full((2, len(owners), 1), [[[-40.0]], [[40.0]]])
    for _ in range(34):
        middle = (low + high) / 2
        power = _power(gamma, weight, np.exp(middle) / weights)
        over = power.sum(-1, keepdims=True) > budget
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    power *= budget / power.sum(-1, keepdims=True)
    return (weights * (weight * np.log2(1 + power[..., None] * gamma)).sum(-1)).sum(-1).max()


def owned(values, user):
    """`[..., K]` entries of `values` `[..., M, K]` that belong to each subcarrier's owner."""
    index = np.maximum(np.asarray(user), 0)[..., None, :]
    return np.take_along_axis(np.asarray(values, float), index, -2)[..., 0, :]


def continuous_objective(csi, weights, result):
    rate = expected_rate(owned(csi.cnr, result.user), owned(csi.error, result.user), result.power)
    weights = np.broadcast_to(np.asarray(weights)[..., None], csi.cnr.shape)
    return (owned(weights, result.user) * rate).sum(-1)


def average_ber(cnr, error, power, a, b):
    return a / (1 + b * error * power) * np.exp(-b * cnr * power / (1 + b * error * power))


def discrete_options(cnr, error, table=QAM, objective="expected"):
    """The power that holds the BER, and the rate, of each level, `[..., L]`."""
    cnr, error = (x[..., None].astype(float) for x in np.broadcast_arrays(cnr, error))
    bits, a, b, ber = (table[name] for name in ("bits", "a", "b", "ber"))
    exponent, safe = np.log(a / ber), np.where(error > 0, error, 1)
    ricean = np.maximum(cnr / safe, 1e-200)
    omega = special.wrightomega(np.log(ricean) + ricean - exponent)
    x = ricean / omega - 1  # loses digits at huge K, which a Newton step on (32) restores
    x -= (np.log1p(x) + ricean * x / (1 + x) - exponent) / (1 / (1 + x) + ricean / (1 + x) ** 2)
    with np.errstate(divide="ignore"):
        power = np.where(error > 0, x / (b * safe), exponent / b / cnr)
    if objective == "nominal":
        return power, np.broadcast_to(bits, power.shape)
    limit, centrality = 2 * exponent / b / (power * safe)[..., None], 2 * ricean[..., None]
    huge = centrality > 1e6  # SciPy's series is slow there, and the amplitude is normal
    tail = np.where(
        huge,
        stats.norm.sf(np.sqrt(limit) - np.sqrt(centrality + 1)),
        1 - special.chndtr(np.where(huge, 1, limit), 2, np.where(huge, 1, centrality)),
    )
    return power, np.where(error > 0, tail @ np.diff(bits, prepend=0), bits)


def discrete_outcome(csi, weights, result, table=QAM, objective="expected"):
    """The objective of the returned users and levels, and the BER at the returned powers."""
    cnr, error = owned(csi.cnr, result.user), owned(csi.error, result.user)
    index, active = np.maximum(np.asarray(result.level) - 1, 0), np.asarray(result.level) > 0
    _, rates = discrete_options(np.where(active, cnr, 1), error, table, objective)
    rate = np.take_along_axis(rates, index[..., None], -1)[..., 0] * active
    weights = np.broadcast_to(np.asarray(weights)[..., None], csi.cnr.shape)
    power = np.asarray(result.power, float)
    ber = average_ber(cnr, error, power, table["a"][index], table["b"][index])
    return (owned(weights, result.user) * rate).sum(-1), ber


def discrete_optimum(cnr, error, budget, weights, table=QAM, objective="expected", integer=True):
    """The optimum of (37) for one problem, or with `integer=False` that of its dual (38)."""
    power, rate = discrete_options(cnr, error, table, objective)
    value = np.asarray(weights, float)[:, None, None] * rate
    options = (x.swapaxes(1, 2).reshape(-1, x.shape[1]) for x in (power, value))
    return knapsack_optimum(*options, budget, integer)


def knapsack_optimum(power, value, budget, integer=True):
    """The most value from at most one of the options `[N, K]` on each subcarrier, by HiGHS."""
    keep, value = np.flatnonzero(power.ravel() <= budget * (1 if integer else 1e6)), value.ravel()
    if not len(keep):
        return 0.0
    subcarrier = np.indices(power.shape)[1].ravel()[keep]
    once = sparse.coo_array((np.ones(len(keep)), (subcarrier, np.arange(len(keep)))))
    rows = sparse.vstack([once, 1e3 * power.ravel()[None, keep] / (budget or 1)])
    limits = optimize.LinearConstraint(rows, ub=np.r_[np.ones(once.shape[0]), 1e3])
    found = optimize.milp(
        -value[keep],
        constraints=limits,
        integrality=integer,
        bounds=(0, 1),
        options={"mip_rel_gap": 1e-6},
    )
    assert found.success, found.message
    return -found.fun


def expected_goodput(cnr, error, power, bits, a, b, packet_bits):
    """Bits per symbol in packets without an error, by the midpoint rule on the Rice amplitude."""
    cnr, error, power, a, b = (
        np.asarray(x, float)[..., None] for x in np.broadcast_arrays(cnr, error, power, a, b)
    )
    centre = np.sqrt(cnr / np.where(error > 0, error, 1)) + 100 * (error == 0)
    place = (np.arange(400) + 0.5) / 400
    near = centre < 5
    offset = -np.minimum(centre, 5) + (np.minimum(centre, 5) + 5) * np.where(near, place**2, place)
    radius = centre + offset
    weight = radius * np.exp(-(offset**2)) * special.i0e(2 * radius * centre)
    weight *= np.where(near, place, 1)
    ber = np.minimum(a * np.exp(-b * power * np.where(error > 0, error * radius**2, cnr)), 0.5)
    return bits * (weight * (1 - ber) ** packet_bits).sum(-1) / weight.sum(-1)


def goodput_outcome(csi, result, table=QAM, packet_bits=100):
    """`[..., K]` expected goodput of the returned users, levels and powers."""
    index = np.maximum(np.asarray(result.level) - 1, 0)
    cnr, error = owned(csi.cnr, result.user), owned(csi.error, result.user)
    own = (table[name][index] for name in ("bits", "a", "b"))
    return expected_goodput(cnr, error, result.power, *own, packet_bits) * (
        np.asarray(result.level) > 0
    )


def goodput_options(cnr, error, weights, powers, table=QAM, packet_bits=100):
    """`[len(powers), K]` the most weighted goodput that each power buys on each subcarrier."""
    curves = (table[name] for name in ("bits", "a", "b"))
    pairs = (x[None, ..., None] for x in (cnr, error))
    goodput = expected_goodput(*pairs, powers[:, None, None, None], *curves, packet_bits)
    return (np.asarray(weights)[:, None, None] * goodput).max((1, 3))


def goodput_optimum(cnr, error, budget, weights, steps, **options):
    """The best split of the budget into `steps` equal parts, by dynamic programming."""
    coarse = budget * np.geomspace(1 / steps, 1, 120)
    values = goodput_options(cnr, error, weights, coarse, **options)
    values = interpolate.PchipInterpolator(np.log(coarse), values)(
        np.log(budget * np.arange(1, steps + 1) / steps)
    )
    best, spent = np.zeros(steps + 1), np.arange(steps + 1)
    for column in np.pad(values, ((1, 0), (0, 0))).T:
        left = spent[:, None] - spent
        best = np.where(left >= 0, best[left] + column, 0).max(1)
    return best[-1]
