"""Search for the weights and the price of power that meet a long-run goal.

For every goal there are weights and one price λ at which it is optimal to give each subcarrier to
the largest surplus. Together they are called the prices, and they minimise a convex dual function.
That function is smoothed by a softmax and a logarithmic barrier. Newton's method with a line search
then minimises it, at temperatures that fall in stages.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .goal import Goal, log_factor

TARGET_MISS = 5e-4  # the relative miss at which the search stops
ACCEPTED_MISS = 1e-2  # a plan that misses by no more counts as met
_SMOOTHINGS = 0.1 / 4.0 ** np.arange(14)  # temperatures over a subcarrier's mean weighted rate
_BARRIER = 0.03  # the barrier's weight over the smoothing; the prices share it
_NEWTON_STEPS, _LINE_STEPS, _CORRECTIONS = 40, 30, 6
_PATIENCE = 2  # the stages without progress after which an acceptable plan is kept


class Response(NamedTuple):
    """What the allocator does at `prices`, which are as in `Goal`."""

    usage: Callable[[np.ndarray], np.ndarray]
    # At a temperature: the dual's gradient and Hessian, each axis multiplied by its price.
    smooth_dual: Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]
    subcarriers: int


class _Point(NamedTuple):
    """Prices, and the derivatives of `Response.smooth_dual` there."""

    prices: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


class _Stage:
    """The dual function at one temperature. Steps are relative changes of the prices."""

    def __init__(self, response: Response, goal: Goal, smoothing: float, value: float) -> None:
        self.response, self.goal, self.smoothing = response, goal, smoothing
        self.temperature = smoothing * value / response.subcarriers
        self.barrier = _BARRIER * smoothing * value / len(goal.floor)
        self.alpha = max(goal.alpha, smoothing)
        # In a weighted sum only a floor moves a weight, and only above its preference.
        self.is_sum = goal.alpha == 0
        self.least = np.append(goal.preference * self.is_sum, 0)
        self.free = np.append((goal.floor > 0) | (not self.is_sum), True)

    def at(self, prices: np.ndarray) -> _Point:
        return _Point(prices, *self.response.smooth_dual(prices, self.temperature))

    def _factor(self, point: _Point) -> float:
        """Find ln c of `Goal`, at which the rates asked for are worth as much as those achieved."""
        if self.is_sum:
            return -math.inf
        weights, goal = point.prices[:-1], self.goal
        value = point.gradient.sum() + point.prices[-1] * goal.budget
        with np.errstate(divide="ignore"):
            log_floor = np.log(goal.floor)
        return log_factor(weights, log_floor, goal.log_rates(weights, self.alpha), value)

    def _with_goal(self, point: _Point, factor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add the goal's and the barrier's terms to the gradient and the Hessian.

        The third result is the weighted rate asked for each user who is above its floor.
        """
        prices, goal = point.prices, self.goal
        asked = np.exp(np.minimum(goal.log_rates(prices[:-1], self.alpha) + factor, 200))
        above_floors = prices * np.append(np.where(asked > goal.floor, asked, 0), 0)
        barrier_slope = prices / np.where(self.free, prices - self.least, np.inf)
        gradient = point.gradient - prices * np.append(np.maximum(asked, goal.floor), -goal.budget)
        curvature = above_floors / self.alpha + self.barrier * barrier_slope**2
        hessian = point.hessian + np.diag(curvature)
        return gradient - self.barrier * barrier_slope, hessian, above_floors

    def _newton(self, point: _Point, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's step, and the part of the gradient that it removes."""
        gradient, hessian, above_floors = self._with_goal(point, factor)
        free, step = self.free, np.zeros_like(gradient)
        unit = np.abs(np.diag(hessian))[free, None] ** -0.5
        right = np.column_stack([gradient, above_floors])[free]
        descent, radial = (
            unit * np.linalg.lstsq(unit * hessian[free][:, free] * unit.T, unit * right)[0]
        ).T
        # Only ratios of prices matter, so the value of the rates asked for is held.
        held = above_floors[free]
        shift = held @ descent / (held @ radial) if above_floors.any() else 0
        step[free] = shift * radial - descent
        return step, (gradient - shift * above_floors) * free

    def _longest(self, prices: np.ndarray, step: np.ndarray) -> float:
        """Return the fraction of `step` that keeps prices from nearing a bound or rising far."""
        room = np.where(step < 0, 0.9 * (1 - self.least / prices), 30)
        return min(1, (room / np.maximum(np.abs(step), 1e-300))[self.free].min())

    def _search_line(self, point: _Point, factor: float, step: np.ndarray) -> _Point:
        """A lower point along `step`, or `point` itself.

        The function is convex, so it falls for as long as its slope is negative. At a low
        temperature it is nearly piecewise linear, and has curvature only close to a kink.
        """
        gradient = self._with_goal(point, factor)[0]
        slope, best = gradient @ step, point
        low, high = 0.0, self._longest(point.prices, step)
        length = high
        for attempt in range(_LINE_STEPS):
            trial = self.at(point.prices * (1 + length * step))
            new_gradient = self._with_goal(trial, factor)[0] / (1 + length * step)
            new_slope = new_gradient @ step
            if new_slope > 0:
                high = length
            elif attempt == 0 or new_slope > 0.7 * slope:
                return trial
            else:
                low, best = length, trial
            most = 0.3 if attempt else 0.95  # a good Newton step overshoots only slightly
            secant = 0.95 * slope / min(slope - new_slope, slope)
            length = (low + high) / 2 if low else high * np.clip(secant, 0.1, most)
        return best

    def minimise(self, prices: np.ndarray) -> _Point:
        point, tolerance = self.at(prices), max(self.smoothing, TARGET_MISS / 5)
        for _ in range(_NEWTON_STEPS):
            factor = self._factor(point)
            step, residual = self._newton(point, factor)
            size = np.abs(point.gradient) + self.barrier
            if (np.abs(residual) <= tolerance * size).all() or residual @ step >= 0:
                break
            last, point = point, self._search_line(point, factor, step)
            if point is last:
                break
        return point

    def correct(self, point: _Point, usage: np.ndarray, length: float) -> _Point:
        """Take a Newton step on the real `usage`, since the softmax splits ties differently."""
        point = point._replace(gradient=point.prices * np.append(usage[:-1], -usage[-1]))
        step, _ = self._newton(point, self._factor(point))
        length *= self._longest(point.prices, step)
        return point._replace(prices=point.prices * (1 + length * step))


def find_prices(response: Response, goal: Goal, multiplier: float) -> tuple[np.ndarray, float]:
    """The best prices found from a guess of λ, and their `Goal.miss`."""
    weights = goal.preference + (goal.floor > 0) if goal.alpha == 0 else np.ones(len(goal.floor))
    prices = np.append(weights, multiplier)
    while not (usage := response.usage(prices)).any() and prices[-1] > 1e-12 * multiplier:
        prices[-1] /= 10
    value = prices[:-1] @ usage[:-1]
    best, least, stalled = prices, math.inf, 0
    for smoothing in _SMOOTHINGS:
        stage = _Stage(response, goal, smoothing, value or 1)
        point = stage.minimise(prices)
        prices, value, stalled = point.prices, point.gradient[:-1].sum(), stalled + 1
        for attempt in range(_CORRECTIONS):
            usage = response.usage(point.prices)
            if (miss := goal.miss(point.prices, usage)) < least:
                best, least, stalled = point.prices, miss, 0
            if not TARGET_MISS < miss < 0.3:
                break
            point = stage.correct(point, usage, 1 / (1 + attempt / 2))
        if least <= TARGET_MISS or (least <= ACCEPTED_MISS and stalled >= _PATIENCE):
            break
    return best, least
