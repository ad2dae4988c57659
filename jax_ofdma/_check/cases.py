"""What `jax-ofdma check` runs. A case takes a batch, and returns figures for each problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._allocation.coded.allocate import allocate_coded
from .._allocation.constrained.allocate import allocate_uplink
from .._allocation.continuous.allocate import allocate_continuous
from .._allocation.discrete.allocate import allocate_discrete
from .._allocation.mimo.allocate import allocate_mimo
from .._allocation.network.allocate import allocate_network
from .._allocation.soft.allocate import soft_allocate_discrete
from .._channel.array import ArrayChannel
from .._channel.array_forecast import ArrayForecast
from .._channel.csi import CSI
from .._channel.forecast import Forecast
from .._channel.model import Channel
from .._channel.network import NetworkChannel
from .._channel.ofdm import Numerology, Pilots
from .._channel.tdl import tdl
from .._coding.link import CodedLink
from .._forecasting.forecaster import forecast_from_pilots
from .._scheduling.blocks.harq import HARQ
from .._scheduling.coded import CodedScheduler
from .._scheduling.network.prices import InterferencePricing
from .._scheduling.policies import proportional_fair
from .._scheduling.rules.forecast import ForecastRule
from .agreement import Agreement, in_the_mean, one_by_one

Figures = dict[str, Array]

_USERS, _SUBCARRIERS, _PRBS, _ANTENNAS, _CELLS = 8, 301, 51, 8, 4
_PILOT_SLOTS, _CODED_SLOTS, _ARRAY_SLOTS, _NETWORK_SLOTS = 50, 250, 70, 100
_PATHS, _PILOT_NOISE = 40, 0.1
_CELL_OF_USER = np.arange(_USERS) % _CELLS
_IS_OWN_LINK = np.arange(_CELLS)[:, None] == _CELL_OF_USER


class Case(NamedTuple):
    """A program, its problems, and what it means for two of its results to agree."""

    size: str
    draw: Callable[[np.random.Generator, int], tuple[np.ndarray, ...]]  # that many problems
    solve: Callable[..., Figures]
    compare: Callable[[np.ndarray, np.ndarray], Agreement]
    problems: int  # distinct ones, which the reference solves too
    copies: tuple[int, int]  # of those in a batch that fills a CPU, and an accelerator
    slots: int | None = None  # in each problem, if the speed is in slots


def _gaussians(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def _snrs(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Users from 0 to 25 dB, and weights with which they compete; `[count, M]` each."""
    snr = 10 ** rng.uniform(0, 2.5, (count, _USERS))
    return snr, rng.uniform(0.7, 1.3, snr.shape) / np.log2(1 + snr)


def _uncoded_problems(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
    snr, weights = _snrs(rng, count)
    cnr = snr[..., None] * rng.exponential(size=(*snr.shape, _SUBCARRIERS))
    return cnr, (snr * 10 ** rng.uniform(-3, -1, snr.shape))[..., None], weights


def _allocation(allocate: Any, cnr: Array, error: Array, weights: Array) -> Figures:
    result = allocate(CSI(cnr, error), float(_SUBCARRIERS), weights)
    return {"objective": result.objective, "bound": result.bound, "power": result.power.sum(-1)}


def _uplink(cnr: Array, error: Array, weights: Array) -> Figures:
    result = allocate_uplink(CSI(cnr, error), np.full(_USERS, _SUBCARRIERS / _USERS), weights)
    return {"objective": result.objective, "bound": result.bound}


def _gradients(allocate: Any, cnr: Array, error: Array, weights: Array) -> Figures:
    """Those of a fair utility, which also depends on how the optimum moves."""

    def utility(cnr: Array, error: Array, weights: Array) -> Array:
        result = allocate(CSI(cnr, error), float(_SUBCARRIERS), weights)
        return jnp.log1p(result.user_rate).sum()

    by_cnr, by_error, by_weights = jax.grad(utility, (0, 1, 2))(cnr, error, weights)
    return {"CNRs": (by_cnr * cnr).sum(-1), "errors": by_error * error, "weights": by_weights}


def _forecasts(antennas: tuple[int, ...], rng: np.random.Generator, count: int) -> Any:
    snr, weights = _snrs(rng, count)
    amplitude = np.sqrt(snr / np.prod(antennas))[..., None, None]
    h_hat = amplitude * _gaussians(rng, *snr.shape, _PRBS, int(np.prod(antennas)))
    factor = 0.1 * amplitude * _gaussians(rng, *snr.shape, _PRBS, 4)
    return h_hat.reshape(*snr.shape, _PRBS, *antennas), factor, weights


def _coded(h_hat: Array, factor: Array, weights: Array) -> Figures:
    grant = allocate_coded(Forecast(h_hat, factor, 1.0), float(_PRBS), weights)
    return {"objective": grant.objective}


def _beams(h_hat: Array, factor: Array, weights: Array) -> Figures:
    forecast = ArrayForecast(h_hat, factor, jnp.eye(_ANTENNAS, dtype=weights.dtype), 1.0)
    return {"objective": allocate_mimo(forecast, float(_PRBS), weights).objective}


def _links_db(rng: np.random.Generator, count: int) -> np.ndarray:
    """`[count, C, M]` mean SNRs, of which a user's own link has the highest."""
    return rng.uniform(0, 15, (count, _CELLS, _USERS)) + 15 * _IS_OWN_LINK


def _network_problems(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
    """Of the links from other cells, only the means are known."""
    mean, is_own = 10 ** (_links_db(rng, count)[..., None] / 10), _IS_OWN_LINK[..., None]
    cnr = is_own * mean * rng.exponential(size=(count, _CELLS, _USERS, _PRBS))
    return cnr, mean * np.where(is_own, 0.05, 1)


def _network(cnr: Array, error: Array) -> Figures:
    return {"objective": allocate_network(CSI(cnr, error), _CELL_OF_USER, float(_PRBS)).objective}


def _pilots(rng: np.random.Generator, count: int) -> tuple[np.ndarray]:
    """`[count, T, 4, K]` gains at 10 dB, of paths with their own delays and Doppler shifts."""
    shape = (count, 1, 4, 1, _PATHS)
    slot, prb = np.arange(_PILOT_SLOTS)[:, None, None, None], np.arange(_PRBS)[:, None]
    phase = rng.uniform(-0.2, 0.2, shape) * slot + rng.uniform(0, 0.4, shape) * prb
    h = (_gaussians(rng, *shape) * np.exp(1j * phase)).sum(-1) / _PATHS**0.5
    return (h + _PILOT_NOISE**0.5 * _gaussians(rng, *h.shape),)


def _forecaster(pilots: Array) -> Figures:
    forecast = forecast_from_pilots(pilots, _PILOT_NOISE)
    return {"gains": forecast.h_hat[:, -1], "errors": forecast.error_variance[:, -1]}


def _cells(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
    """Each cell's seed, and its users' SNRs in dB, speeds in km/h and directions in degrees."""
    ranges = ((0, 20), (15, 60), (-60, 60))
    users = (rng.uniform(*ends, (count, _USERS)) for ends in ranges)
    return np.arange(count, dtype=np.uint32), *users


def _networks(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
    """Each network's seed, its links' SNRs in dB, and its users' speeds in km/h."""
    seeds, _, speeds, _ = _cells(rng, count)
    return seeds, _links_db(rng, count), speeds


def _fading() -> dict[str, Any]:
    carrier, pilots = Numerology.nr(20, 30), Pilots(14, feedback_delay=56, period=10)
    return {"profile": tdl("C", 250), "numerology": carrier, "pilots": pilots}


def _run(channel: Any, rule: Any, seed: Array, slots: int) -> Figures:
    """Proportional fairness with HARQ. The fading is made on the way."""
    cell = CodedScheduler(channel, float(_PRBS), CodedLink(_PRBS), rule=rule, harq=HARQ())
    found = cell.run(jax.random.key(seed), proportional_fair, slots)
    goodput = jnp.where(found.failed > 0, jnp.nan, found.throughput.sum())
    return {"goodput": goodput, "BLER": found.bler}


def _loop(antennas: int, slots: int, *cells: Array) -> Figures:
    def run(seed: Array, snr_db: Array, speed_kmh: Array, azimuth_deg: Array) -> Figures:
        users = {"snr_db": snr_db, "speed_kmh": speed_kmh, **_fading()}
        channel = ArrayChannel(antennas, azimuth_deg, **users) if antennas > 1 else Channel(**users)
        return _run(channel, ForecastRule(method="quick"), seed, slots)

    return jax.vmap(run)(*cells)


@jax.vmap
def _network_loop(seed: Array, snr_db: Array, speed_kmh: Array) -> Figures:
    channel = NetworkChannel(snr_db, _CELL_OF_USER, speed_kmh=speed_kmh, **_fading())
    return _run(channel, InterferencePricing(ForecastRule(method="quick")), seed, _NETWORK_SLOTS)


partial = functools.partial
_UNCODED = f"{_USERS}×{_SUBCARRIERS}", _uncoded_problems
_soft_discrete = partial(soft_allocate_discrete, temperature=0.1)

# Where two choices nearly tie, rounding picks one. So the cases that make choices get far more
# room for their worst problem than for their median one.
CASES = {
    "continuous": Case(
        *_UNCODED,
        partial(_allocation, allocate_continuous),
        partial(one_by_one, median=1e-5, worst=1e-4),
        problems=128,
        copies=(8, 256),
    ),
    "discrete": Case(
        *_UNCODED,
        partial(_allocation, allocate_discrete),
        partial(one_by_one, median=1e-4, worst=1e-2),
        problems=128,
        copies=(8, 128),
    ),
    "uplink": Case(
        *_UNCODED,
        _uplink,
        partial(one_by_one, median=1e-4, worst=1e-2),
        problems=32,
        copies=(2, 128),
    ),
    "network": Case(
        f"{_USERS}×{_PRBS}, {_CELLS} cells",
        _network_problems,
        _network,
        partial(one_by_one, median=1e-4, worst=1e-2),
        problems=32,
        copies=(2, 128),
    ),
    "coded": Case(
        f"{_USERS}×{_PRBS}",
        partial(_forecasts, ()),
        _coded,
        partial(one_by_one, median=1e-4, worst=5e-2),
        problems=128,
        copies=(8, 128),
    ),
    "mimo": Case(
        f"{_USERS}×{_PRBS}×{_ANTENNAS}",
        partial(_forecasts, (_ANTENNAS,)),
        _beams,
        partial(one_by_one, median=1e-3, worst=5e-2),
        problems=32,
        copies=(2, 64),
    ),
    "continuous-gradient": Case(
        *_UNCODED,
        partial(_gradients, allocate_continuous),
        partial(one_by_one, median=1e-3, worst=0.5),
        problems=128,
        copies=(4, 128),
    ),
    "soft-discrete-gradient": Case(
        *_UNCODED,
        partial(_gradients, _soft_discrete),
        partial(one_by_one, median=1e-3, worst=5e-2),
        problems=64,
        copies=(2, 64),
    ),
    "forecaster": Case(
        f"4×{_PRBS}",
        _pilots,
        _forecaster,
        partial(one_by_one, median=5e-3, worst=5e-2),
        problems=8,
        copies=(1, 256),
        slots=_PILOT_SLOTS,
    ),
    "coded-loop": Case(
        f"{_USERS}×{_PRBS}",
        _cells,
        partial(_loop, 1, _CODED_SLOTS),
        in_the_mean,
        problems=128,
        copies=(1, 32),
        slots=_CODED_SLOTS,
    ),
    "array-loop": Case(
        f"{_USERS}×{_PRBS}×{_ANTENNAS}",
        _cells,
        partial(_loop, _ANTENNAS, _ARRAY_SLOTS),
        in_the_mean,
        problems=32,
        copies=(1, 32),
        slots=_ARRAY_SLOTS,
    ),
    "network-loop": Case(
        f"{_USERS}×{_PRBS}, {_CELLS} cells",
        _networks,
        _network_loop,
        in_the_mean,
        problems=32,
        copies=(1, 64),
        slots=_NETWORK_SLOTS,
    ),
}
# These take long to compile, so on a CPU they run only on request.
SLOW_ON_A_CPU = ("uplink", "network", "mimo", "soft-discrete-gradient", "network-loop")
