"""What `gpu.py` compiles. A case takes the devices, and gives a function and its arguments' types.

Each batch is large enough to need several tiles.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

import jax_ofdma as jo
from jax_ofdma._allocation.discrete.objective import resolve_levels
from jax_ofdma._allocation.problem import gather_inputs
from jax_ofdma._cli import EXAMPLES
from jax_ofdma._scheduling.response import smooth_dual
from jax_ofdma._scheduling.ties import mask_losers
from jax_ofdma._simulation import chunk, slots
from jax_ofdma._simulation.cell import batches
from jax_ofdma._simulation.cell.parts import Parts
from jax_ofdma._simulation.cell.setting import set_up
from jax_ofdma._simulation.cell.sizes import chunk_sizes
from jax_ofdma._simulation.running import chunk_size
from jax_ofdma._simulation.schemes import SCHEMES

Case = Callable[[Mesh], tuple[Any, ...]]
partial = functools.partial

_CELLS = 2**28  # a GiB of CNRs


def _array(*shape: int, dtype: Any = "float32") -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def _keys(*shape: int) -> jax.ShapeDtypeStruct:
    return _array(*shape, dtype=jax.random.key(0).dtype)


def _channel(users: int, subcarriers: int, **options: Any) -> jo.Channel:
    return jo.Channel(users, numerology=jo.Numerology(subcarriers), **options)


def _uncoded(allocate: Any, users: int, subcarriers: int, **options: Any) -> Case:
    def solve(cnr: Any, error: Any, budget: Any, weights: Any) -> Any:
        return allocate(jo.CSI(cnr, error), budget, weights, **options)

    cnr = _array(_CELLS // (users * subcarriers), users, subcarriers)
    return lambda _: (solve, cnr, _array(users, 1), _array(), _array(len(cnr), users))


def _coded(allocate: Any, users: int, prbs: int, **options: Any) -> Case:
    def solve(h_hat: Any, factor: Any, budget: Any, weights: Any) -> Any:
        return allocate(jo.Forecast(h_hat, factor, 1.0), budget, weights, **options)

    h_hat = _array(_CELLS // (4 * users * prbs), users, prbs, dtype="complex64")
    factor = _array(users, prbs, 8, dtype="complex64")
    return lambda _: (solve, h_hat, factor, _array(), _array(len(h_hat), users))


def _beams(antennas: int, users: int, prbs: int) -> Case:
    def solve(*parts: Any) -> Any:
        return jo.allocate_mimo(jo.ArrayForecast(*parts, 1.0), float(prbs))

    batch = _CELLS // (4 * users * prbs * antennas)
    shapes = (prbs, antennas), (prbs, 24), (antennas, antennas)
    return lambda _: (solve, *(_array(batch, users, *x, dtype="complex64") for x in shapes))


def _gradient(case: Case) -> Case:
    """The result, and the gradient of its objective with respect to every argument."""

    def build(mesh: Mesh) -> tuple[Any, ...]:
        solve, *arguments = case(mesh)

        def objective(arguments: Any) -> tuple[Any, Any]:
            result = solve(*arguments)
            return result.objective.sum(), result

        return jax.grad(objective, has_aux=True), arguments

    return build


def _mapped(csi: jo.CSI, budget: Any, weights: Any) -> Any:
    def solve(cnr: Any, weights: Any) -> Any:
        return jo.allocate_continuous(jo.CSI(cnr, 0.1), budget, weights)

    return jax.vmap(solve)(csi.cnr, weights)


def _uplink(csi: jo.CSI, budget: Any, weights: Any, rates: str) -> Any:
    return jo.allocate_uplink(csi, budget, weights, rates, min_rates=1.0, max_power=1.0)


def _network(cells: int, users: int, subcarriers: int) -> Case:
    def solve(cnr: Any, error: Any, budget: Any) -> Any:
        return jo.allocate_network(jo.CSI(cnr, error), np.arange(users) % cells, budget)

    cnr = _array(_CELLS // (4 * cells * users * subcarriers), cells, users, subcarriers)
    return lambda _: (solve, cnr, _array(cells, users, 1), _array())


def _baseline(allocate: Any) -> Case:
    return _uncoded(lambda csi, *others: allocate(csi.cnr, *others), 2, 33)


def _options(method: str) -> Case:
    table = _array(2**22, 8, 8)
    return lambda _: (partial(jo.allocate_options, method=method), table, table, _array())


def _score(allocate: Any, **options: Any) -> Case:
    def build(mesh: Mesh) -> tuple[Any, ...]:
        solve, *arguments = _uncoded(allocate, 2, 33, **options)(mesh)
        return jo.score, jax.eval_shape(solve, *arguments), arguments[0]

    return build


def _formulas(_: Mesh) -> tuple[Any, ...]:
    def evaluate(cnr: Any, error: Any) -> Any:
        powers = [jo.optimal_power(cnr, error, 0.5, method=x) for x in ("exact", "gamma")]
        return powers, jo.expected_rate(cnr, error, 1.0), jo.average_rate(cnr, error)

    return evaluate, _array(_CELLS), _array()


def _independent(_: Mesh) -> tuple[Any, ...]:
    channel = _channel(2, 12, profile="eva")
    return partial(channel.sample, shape=_CELLS // 24), _keys()


def _paths(_: Mesh) -> tuple[Any, ...]:
    return jax.vmap(partial(_channel(2, 12, profile="eva").sample_path, slots=8)), _keys(2**20)


def _predictor(_: Mesh) -> tuple[Any, ...]:
    return _channel(2, 12, profile="eva").predict, _array(2**23, 4, 2, 12, dtype="complex64")


def _forecast_draws(_: Mesh) -> tuple[Any, ...]:
    def sample(key: Any, h_hat: Any, factor: Any) -> Any:
        return jo.Forecast(h_hat, factor, 1.0).sample(key, 2**10)

    h_hat = _array(2**11, 8, 51, dtype="complex64")
    return sample, _keys(), h_hat, _array(*h_hat.shape, 8, dtype="complex64")


def _forecasts(align: bool) -> Case:
    pilots = _array(2**13, 32, 4, 51, dtype="complex64")
    return lambda _: (partial(jo.forecast_from_pilots, align=align), pilots, _array())


def _forecast_step(_: Mesh) -> tuple[Any, ...]:
    forecaster, pilots = jo.Forecaster(), _array(2**16, 4, 51, dtype="complex64")
    return forecaster.step, jax.eval_shape(lambda: forecaster.init(pilots.shape)), pilots, _array()


def _scheduler(**options: Any) -> Case:
    def run(key: Any) -> Any:
        cell = jo.Scheduler(_channel(4, 33), 33.0, jo.Traffic(np.full(4, 10.0)), **options)
        return cell.run(key, jo.max_weight, 100)

    return lambda _: (jax.vmap(run), _keys(2**20))


def _coded_loop(_: Mesh) -> tuple[Any, ...]:
    def run(key: Any) -> Any:
        channel = jo.Channel(8, profile=jo.tdl("C", 100), numerology=jo.Numerology.nr(20, 30))
        traffic = jo.Traffic(2e3, packet_bits=4e3, deadline_slots=40)
        cell = jo.CodedScheduler(channel, 51.0, link, traffic, harq=jo.HARQ(), method="quick")
        return cell.measure(key, jo.max_weight, 100)

    link = jo.CodedLink(51)
    return jax.vmap(run), _keys(2**18)


def _plan(objective: str | None) -> Case:
    """The programs of `plan_long_run` beside `allocate_at_price`."""

    def respond(csi: jo.CSI, price: Any, weights: Any) -> Any:
        levels = objective and resolve_levels(None, objective, 100)
        weights, dither = weights[0], objective and 1e-3
        inputs = gather_inputs(csi, price, weights)
        dual = smooth_dual(inputs, 0.1, dither, levels, objective or "expected")
        return dual, levels and mask_losers(csi, price, weights, dither, levels, objective).mask

    return _uncoded(respond, 8, 8)


def _slot_stage(stage: str, users: int, subcarriers: int, **options: Any) -> Case:
    """A stage of a study of slots, at the chunk size that an accelerator gets."""

    def build(mesh: Mesh) -> tuple[Any, ...]:
        scenario = jo.Scenario(users, numerology=jo.Numerology(subcarriers), **options)
        setting, most = slots._setting(scenario), slots._CHUNK_PAIRS["accelerator"]
        size = chunk_size(2**30, users * subcarriers, None, most, most)
        sampler, index = chunk.SAMPLERS[scenario.sampler], _array(dtype="uint32")
        draw = partial(chunk._draw, mesh, sampler, size, setting)
        if stage == "draw":
            return draw, index, index
        drawn, wanted = jax.eval_shape(draw, index, index)
        decide = partial(chunk._decide, mesh, SCHEMES["discrete"], setting=setting)
        if stage == "allocate":
            return decide, drawn

        def measure(*arguments: Any) -> Any:
            return (
                chunk._measure(mesh, *arguments[:3], setting),
                chunk._sum_goodput(mesh, *arguments[:3], setting),
            )

        return measure, jax.eval_shape(decide, drawn), drawn.true_cnr, wanted

    return build


class CellStudy(NamedTuple):
    """A case: one scheme of a long study, at an accelerator's default chunk."""

    scenario: jo.CellScenario
    scheme: str = "coded"
    least_drops: int = 1
    most_launches: float = np.inf  # in a slot

    def __call__(self, mesh: Mesh) -> tuple[Any, ...]:
        names = dict.fromkeys([self.scheme, *self.scenario.schemes])
        settings = [set_up(self.scenario, name) for name in names]
        (size,) = chunk_sizes([Parts()] * len(names), settings, [2**30], None, "gpu")
        structure, values = settings[0]
        run = partial(batches._drops, mesh, structure)
        return run, _array(size, dtype=jnp.uint32), jax.device_put(batches.stack_values([values]))

    def faults(self, drops: int, launches: int, waits: int) -> list[str]:
        """What is wrong with the compiled program."""
        checks = {
            f"runs only {drops} drops at once": drops >= self.least_drops,
            f"launches {launches} kernels a slot": launches <= self.most_launches,
            f"waits for the host in {waits} places of a slot": waits == 0,
        }
        return [fault for fault, is_sound in checks.items() if not is_sound]


def _example(name: str, **changes: Any) -> jo.CellScenario:
    return dataclasses.replace(jo.read_scenario(EXAMPLES / f"{name}.toml"), **changes)


def _discrete(objective: str, method: str, users: int, subcarriers: int) -> dict[str, Case]:
    case = _uncoded(jo.allocate_discrete, users, subcarriers, objective=objective, method=method)
    return {f"discrete, {objective}, {method}, {users}×{subcarriers}": case}


_continuous = partial(_uncoded, jo.allocate_continuous)
_soft_discrete = partial(_uncoded, jo.soft_allocate_discrete, temperature=0.1)

CASES: dict[str, Case] = {
    "continuous, 2×8": _continuous(2, 8),
    "continuous, 64×3300": _continuous(64, 3300),
    "continuous, paper, 2×33": _continuous(2, 33, method="paper"),
    "continuous, gradient, 3×6": _gradient(_continuous(3, 6)),
    **_discrete("expected", "exact", 2, 33),
    **_discrete("nominal", "paper", 2, 8),
    **_discrete("goodput", "fast", 2, 33),
    "discrete, gradient, 8×301": _gradient(_uncoded(jo.allocate_discrete, 8, 301)),
    "options, 8×8": _options("fast"),
    "at a price, 2×33": _uncoded(jo.allocate_at_price, 2, 33),
    "soft continuous, gradient, 2×33": _gradient(
        _uncoded(jo.soft_allocate_continuous, 2, 33, temperature=0.1)
    ),
    "soft discrete, gradient, 2×33": _gradient(_soft_discrete(2, 33)),
    "coded, 8×51": _coded(jo.allocate_coded, 8, 51),
    "soft coded, 8×51": _coded(jo.soft_allocate_coded, 8, 51, temperature=0.1),
    "64 antennas, 32×273": _beams(64, 32, 273),
    "score, 2×33": _score(jo.allocate_discrete),
    "score, soft, 2×33": _score(jo.soft_allocate_discrete, temperature=0.1),
    "formulas": _formulas,
    "independent draws, eva, 2×12": _independent,
    "paths, eva, 2×12": _paths,
    "draws of a forecast, 8×51": _forecast_draws,
    "forecasts from pilots, 4×51": _forecasts(align=False),
    "uplink with minimum rates and a mask, 16×300": _uncoded(_uplink, 16, 300, rates="continuous"),
    "scheduler, 4×33": _scheduler(),
    "long-run plan, discrete, 8×8": _plan("expected"),
    "slot study, correlated draws, eva, 2×12": _slot_stage(
        "draw", 2, 12, sampler="correlated", profile="eva"
    ),
    "slot study, statistics, 1×1": _slot_stage("measure", 1, 1),
    "coded loop, quick, HARQ and deadlines, 8×51": _coded_loop,
    "cell example": CellStudy(_example("cell"), least_drops=4000, most_launches=141),
    "array example": CellStudy(_example("mimo"), least_drops=1000),
    "network loop, 57 cells and 570 users": CellStudy(
        _example("network", users=570, layout=jo.Layout(), schemes=["pricing"]), "pricing"
    ),
}

MORE_CASES: dict[str, Case] = {
    "continuous, 2×33": _continuous(2, 33),
    "continuous, under vmap, 2×33": _uncoded(_mapped, 2, 33),
    **_discrete("expected", "fast", 64, 3300),
    **_discrete("expected", "paper", 2, 33),
    **_discrete("nominal", "fast", 3, 6),
    **_discrete("nominal", "exact", 8, 301),
    **_discrete("goodput", "paper", 2, 8),
    **_discrete("goodput", "exact", 8, 301),
    "options, paper, 8×8": _options("paper"),
    "options, exact, 8×8": _options("exact"),
    "at a price, goodput, 2×33": _uncoded(
        jo.allocate_at_price, 2, 33, rates="discrete", objective="goodput"
    ),
    "uplink, discrete, 4×64": _uncoded(_uplink, 4, 64, rates="discrete"),
    "uplink, gradient, 4×64": _gradient(_uncoded(_uplink, 4, 64, rates="continuous")),
    "network, 21×210×51": _network(21, 210, 51),
    "network, gradient, 3×12×8": _gradient(_network(3, 12, 8)),
    "efficiency, 2×33": _uncoded(lambda csi, x, w: jo.maximise_efficiency(csi, x, 1.0, w), 2, 33),
    "water-filling, 2×33": _baseline(jo.water_filling),
    "fading inversion, 2×33": _baseline(jo.fading_inversion),
    "soft goodput, gradient, 2×33": _gradient(_soft_discrete(2, 33, objective="goodput")),
    "coded, BLER cap, 8×51": _coded(jo.allocate_coded, 8, 51, bler=0.01, max_bits=1e4),
    "coded, gradient, 2×11": _gradient(_coded(jo.allocate_coded, 2, 11)),
    "soft coded, gradient, 8×51": _gradient(_coded(jo.soft_allocate_coded, 8, 51, temperature=0.1)),
    "predictor, eva, 2×12": _predictor,
    "forecasts from pilots, aligned, 4×51": _forecasts(align=True),
    "forecaster's step, 4×51": _forecast_step,
    "scheduler, discrete, 4×33": _scheduler(rates="discrete"),
    "long-run plan, continuous, 8×8": _plan(None),
    "slot study, independent draws, 2×33": _slot_stage("draw", 2, 33),
    "slot study, allocation, 2×33": _slot_stage("allocate", 2, 33),
    "slot study, statistics, 2×33": _slot_stage("measure", 2, 33),
    "cell example, full method": CellStudy(_example("cell", method="full")),
    "cell example, on CQIs": CellStudy(_example("cell", reports="differential_cqi")),
    "cell example, OLLA with traffic": CellStudy(_example("cell", load_mbit_per_s=5), "olla_pilot"),
    "array example, zero-forcing": CellStudy(_example("mimo"), "olla_pilot"),
    "array example, robust MMSE": CellStudy(_example("mimo"), "mmse_pilot"),
    "array example, first fit": CellStudy(_example("mimo", rival_correlation=0.7), "olla_pilot"),
    "array example, 64 antennas, 32×273": CellStudy(
        _example("mimo", antennas=64, users=32, bandwidth_mhz=100)
    ),
}
