"""Problems with more constraints than one budget, and float64 references for them."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize, sparse

import jax_ofdma as jo

from . import reference

# The allocator of each problem, and the arguments that it is given beside the CSI.
PROBLEMS = {
    "minimum rates": ("downlink", "budget", "min_rates"),
    "ratios": ("downlink", "budget", "ratios"),
    "mask": ("downlink", "budget", "max_power"),
    "least power": ("minimise_power", "min_rates"),
    "uplink": ("allocate_uplink", "budgets"),
    "efficiency": ("maximise_efficiency", "budget", "circuit_power"),
    "uplink, minimum rates and mask": ("allocate_uplink", "budgets", "min_rates", "max_power"),
}


class Problem(NamedTuple):
    """A batch of problems `[N, M, K]` that share their limits. All weights are 1/M."""

    allocator: str
    cnr: np.ndarray
    error: np.ndarray
    limits: dict[str, Any]
    objective: str | None  # of discrete rates

    def solve(self, **changes: Any) -> Any:
        """By the library."""
        options = self.limits | changes
        csi = jo.CSI(options.pop("cnr", self.cnr), options.pop("error", self.error))
        if self.objective is not None:
            options["objective"] = self.objective
        if self.allocator == "downlink":
            allocate = jo.allocate_discrete if self.objective else jo.allocate_continuous
            return allocate(csi, **options)
        rates = "discrete" if self.objective else "continuous"
        return getattr(jo, self.allocator)(csi, rates=rates, **options)

    def rates_of(self, result: Any) -> np.ndarray:
        """`[N, M]` what the result's owners, powers and levels give."""
        own = (reference.owned(x, result.user) for x in (self.cnr, self.error))
        cnr, error = (np.where(result.user >= 0, x, 1) for x in own)
        if self.objective is None:
            rate = reference.expected_rate(cnr, error, result.power)
        else:
            needed, rate = reference.discrete_options(cnr, error, objective=self.objective)
            index = np.maximum(np.asarray(result.level) - 1, 0)[..., None]
            needed, rate = (np.take_along_axis(x, index, -1)[..., 0] for x in (needed, rate))
            rate = np.where(result.power >= needed * (1 - 1e-4), rate, 0)
        return _by_user(rate, result.user, self.cnr.shape[1])

    def misses(self, result: Any) -> np.ndarray:
        """`[N]` the largest share by which a constraint is missed."""
        limits, power = self.limits, np.asarray(result.power, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = [
                1 - self.rates_of(result) / limits.get("min_rates", 0),
                power.sum(1, keepdims=True) / limits.get("budget", np.inf) - 1,
                _by_user(power, result.user, self.cnr.shape[1]) / limits.get("budgets", np.inf) - 1,
                power / limits.get("max_power", np.inf) - 1,
            ]
        return np.nanmax(np.hstack(parts), 1)

    def objectives(self, result: Any) -> np.ndarray:
        """`[N]` what the result achieves."""
        rates, power = self.rates_of(result), np.asarray(result.power, float).sum(1)
        if self.allocator == "minimise_power":
            return power
        if (ratios := self.limits.get("ratios")) is not None:
            return (rates / ratios).min(1) * ratios.mean()
        spent = self.limits["circuit_power"] + power if "circuit_power" in self.limits else 1
        return rates.mean(1) / spent

    def dual_bound(self, index: int, result: Any) -> float:
        """For continuous rates, the bound of one problem at the result's multipliers.

        It holds whatever those are, so a result that is near it is near the optimum.
        """
        limits, cnr, error = self.limits, self.cnr[index], self.error[index]
        of_rates, of_power = (
            np.float64(x[index]) for x in (result.rate_multiplier, result.multiplier)
        )
        is_rate_valued = self.allocator != "minimise_power" and "ratios" not in limits
        price = of_power
        if circuit_power := limits.get("circuit_power"):
            spent = circuit_power + float(result.power[index].sum())
            of_rates, price = of_rates * spent, of_power * spent + float(result.objective[index])
        weights, prices = of_rates + is_rate_valued / len(cnr), price + np.zeros(len(cnr))
        cutoff = np.log(2) * prices / (weights + 1e-300) + 1e-30
        power = reference.optimal_power(cnr, error, cutoff[:, None] + 0 * cnr)
        power = np.minimum(power, limits.get("max_power", np.inf))
        surplus = weights[:, None] * reference.expected_rate(cnr, error, power)
        value = (surplus - prices[:, None] * power).max(0).sum()
        value -= (of_rates * limits.get("min_rates", 0)).sum()
        budgets = (price * limits.get("budgets", limits.get("budget", 0))).sum()
        if circuit_power:
            return max(
                value / circuit_power, (value + budgets) / (circuit_power + limits["budget"])
            )
        if "ratios" in limits:
            return (value + budgets) / (of_rates @ limits["ratios"]) * limits["ratios"].mean()
        return -value if self.allocator == "minimise_power" else value + budgets

    def by_highs(self, index: int, seconds: float = 10) -> float | None:
        """For discrete rates, the optimum of one problem to 0.01%; None if that takes too long."""
        power, rate = reference.discrete_options(
            self.cnr[index], self.error[index], objective=self.objective
        )
        limits, (users, subcarriers, _) = self.limits, power.shape
        cap = np.minimum(limits.get("max_power", np.inf), 1e4) + np.zeros(subcarriers)
        keep = np.nonzero(power <= cap[:, None])
        power, rate, count = power[keep], rate[keep], len(keep[0])

        def rows(values: Any, group: Any, size: int) -> Any:
            """The last variable is the factor of the ratios."""
            return sparse.coo_array((values, (group, np.arange(count))), (size, count + 1))

        constraints = [(rows(np.ones(count), keep[1], subcarriers), 0, 1)]
        if "budget" in limits:
            constraints.append((rows(power, 0 * keep[0], 1), 0, limits["budget"]))
        if "budgets" in limits:
            constraints.append((rows(power, keep[0], users), 0, limits["budgets"]))
        if "min_rates" in limits:
            constraints.append((rows(rate, keep[0], users), limits["min_rates"], np.inf))
        value = np.append(-power if self.allocator == "minimise_power" else rate / users, 0)
        if "ratios" in limits:
            factor = sparse.coo_array(np.pad(limits["ratios"][:, None], ((0, 0), (count, 0))))
            constraints.append((rows(rate, keep[0], users) - factor, 0, np.inf))
            value = np.append(0 * rate, limits["ratios"].mean())

        price, power = 0.0, np.append(power, 0)
        while True:  # Dinkelbach's method, for efficiency
            found = optimize.milp(
                price * power - value,
                constraints=constraints,
                integrality=np.arange(count + 1) < count,
                bounds=(0, np.append(np.ones(count), 1e6)),
                options={"time_limit": seconds},
            )
            if not found.success or "circuit_power" not in limits:
                return abs(found.fun) if found.success else None
            last, price = price, value @ found.x / (limits["circuit_power"] + power @ found.x)
            if price <= last * (1 + 1e-5):
                return max(price, last)


def least_power(cnr: np.ndarray, min_rates: np.ndarray) -> np.ndarray:
    """`[N]` with perfect knowledge, by water-filling on every choice of owners."""
    _, users, subcarriers = cnr.shape

    def filled(own: np.ndarray, rate: float) -> np.ndarray:
        own, count = -np.sort(-own.astype(float)), np.arange(1, own.shape[1] + 1)
        level = 2 ** ((rate - np.cumsum(np.log2(own), 1)) / count)
        return np.where(level * own >= 1, count * level - np.cumsum(1 / own, 1), np.inf).min(1)

    owners = itertools.product(range(users), repeat=subcarriers)
    choices = (np.array(x) for x in owners if len(set(x)) == users)
    powers = [sum(filled(cnr[:, m, x == m], min_rates[m]) for m in range(users)) for x in choices]
    return np.min(powers, 0)


def _by_user(values: np.ndarray, user: Any, users: int) -> np.ndarray:
    return ((np.asarray(user)[:, None] == np.arange(users)[:, None]) * values[:, None]).sum(-1)


def draw(
    name: str, count: int, users: int, subcarriers: int, unknown: float, objective: str | None
) -> Problem:
    """Users from 10 to 25 dB on 8 taps, of whose power the part `unknown` is error.

    The minimum rates are near what an equal part of the band gives at even power, so they bind.
    """
    rng, gain = np.random.default_rng(0), np.geomspace(10, 316, users)
    taps = rng.normal(size=(count, users, 8, 2)) @ [1, 1j] / 4
    cnr = (1 - unknown) * gain[:, None] * abs(np.fft.fft(taps, max(subcarriers, 8))) ** 2
    cnr, part = cnr[..., :subcarriers], subcarriers / users
    gap = 1 if objective is None else 5 + 200 * unknown
    limits = {
        "budget": float(subcarriers),
        "budgets": np.full(users, part),
        "min_rates": 0.7 * part * np.minimum(np.log2(1 + gain / gap), 5),
        "ratios": np.linspace(1, 2, users),
        "max_power": np.where(np.arange(subcarriers) % 8 < 3, 0.4, 3.0),
        "circuit_power": subcarriers / 4,
    }
    allocator, *names = PROBLEMS[name]
    error = unknown * gain[:, None] + 0 * cnr
    dtype = jax.dtypes.canonicalize_dtype(float)
    return Problem(
        allocator, cnr.astype(dtype), error.astype(dtype), {x: limits[x] for x in names}, objective
    )
