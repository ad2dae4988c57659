"""Draw, allocate, score and reduce one chunk, on every device."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._allocation.discrete.table import RateTable
from .._allocation.scoring import bits_differ, score
from .._channel.csi import CSI
from .._channel.model import Channel
from .._channel.observation import Draw
from .._xla.reductions import total
from .._xla.tiling import map_in_tiles
from .delivery import delivery_figures, keeps_limits
from .devices import SPLIT, WHOLE, all_devices, everywhere, on_each_device
from .own import OwnFunction
from .schemes import Scheme, Setting, adapt
from .statistics import BIT_COUNTS, chunk_histogram, chunk_sums

Sampler = Callable[[Array, Channel], Draw]
PAIRED = ("rate", "weighted_rate", "goodput", "achieved")  # the last only under limits

_MOST_POWER_USED = 1 + 1e-4  # of the budget; a draw that uses more has failed


def _independent(key: Array, channel: Channel) -> Draw:
    return channel.sample(key)


def _correlated(key: Array, channel: Channel) -> Draw:
    start, step = jax.random.split(key)
    return channel.step(step, channel.init(start))[1]


SAMPLERS: dict[str, Sampler] = {"independent": _independent, "correlated": _correlated}


class _Decision(NamedTuple):
    """What is read from any allocator's result; all but the first two may be missing."""

    user: Array
    power: Array
    level: Array | None
    bits: Array | None
    objective: Array | None
    gap: Array | None
    iterations: Array | None
    status: Array | None


def _draw_chunk(
    sampler: Sampler, mesh: Mesh, size: int, setting: Setting, start: Array, count: Array
) -> tuple[Draw, Array]:
    def draw_one(index: Array, setting: Setting) -> Draw:
        key = jax.random.fold_in(jax.random.key(setting.seed, impl="threefry2x32"), index)
        draw = sampler(key, setting.channel)
        shape = (setting.channel.users, setting.channel.subcarriers)
        if not isinstance(draw, Draw) or not draw.csi.cnr.shape == draw.true_cnr.shape == shape:
            raise ValueError(f"the sampler must return one Draw of the scenario's shape, {shape}")
        return Draw(draw.csi, draw.true_cnr)

    def draw_all(offset: Array, setting: Setting, start: Array) -> Draw:
        return map_in_tiles(lambda index: draw_one(index, setting), start + offset, 1)

    offset = jnp.arange(size, dtype=jnp.uint32)
    return on_each_device(mesh, draw_all, SPLIT, WHOLE, WHOLE)(
        offset, setting, start
    ), offset < count


_draw_built_in = jax.jit(_draw_chunk, static_argnums=(0, 1, 2))


def _draw(
    mesh: Mesh, sampler: Sampler | OwnFunction, size: int, *arguments: Any
) -> tuple[Draw, Array]:
    if isinstance(sampler, OwnFunction):
        return sampler.run(_draw_chunk, (mesh, size), *arguments)
    return _draw_built_in(sampler, mesh, size, *arguments)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _known_csi(
    mesh: Mesh, knowledge: Callable[[Draw, Array], CSI], draw: Draw, margin: Array
) -> CSI:
    return on_each_device(mesh, knowledge, SPLIT, WHOLE)(draw, margin)


def _allocate(mesh: Mesh, allocate: Callable[..., Any], csi: CSI, setting: Setting) -> _Decision:
    def decide(csi: CSI, setting: Setting) -> _Decision:
        result = allocate(csi, setting)
        decision = _Decision(*(getattr(result, name, None) for name in _Decision._fields))  # type: ignore[arg-type]
        if not np.shape(decision.user) == np.shape(decision.power) == csi.cnr.shape[::2]:
            raise ValueError("an allocator must return `user` and `power` as [draws, subcarriers]")
        return decision

    return on_each_device(mesh, decide, SPLIT, WHOLE)(csi, setting)


_allocate_built_in = jax.jit(_allocate, static_argnums=(0, 1))


def _allocate_own(
    allocator: Callable[..., Any], mesh: Mesh, csi: CSI, setting: Setting
) -> _Decision:
    return _allocate(mesh, adapt(allocator), csi, setting)


@functools.partial(jax.jit, static_argnums=0)
def _has_other_levels(mesh: Mesh, level: Array, bits: Array | None, table: RateTable) -> Array:
    other = level > len(table.bits) if bits is None else bits_differ(table, level, bits)
    return everywhere(mesh, other.any())


def _outcomes(
    decision: _Decision, true_cnr: Array, setting: Setting
) -> tuple[dict[str, Array], Array]:
    """Each draw's figures, NaN where one does not apply, and whether the draw was solved."""
    scored = score(decision, true_cnr, table=setting.table, packet_bits=setting.packet_bits)
    users, subcarriers = true_cnr.shape[1:]
    dtype = true_cnr.dtype
    user_rate = scored.user_rate / subcarriers
    figures = {
        "rate": total(user_rate),
        "weighted_rate": total(user_rate * setting.weights.astype(dtype)[None]),
        "goodput": total(scored.user_goodput) / subcarriers,
        "power_used": total(decision.power.astype(dtype)) / setting.budget.astype(dtype),
        "user_rate": user_rate,
    }
    active = decision.user >= 0
    if decision.level is not None:
        figures["ber"] = total(scored.ber) / total(active.astype(dtype))
        figures["subcarrier_ber"] = jnp.where(active, scored.ber, jnp.nan)
        # Divided by the BER target, wrong bits are near enough to bits sent to subtract in float32.
        unit = jnp.maximum(setting.table.ber, 1e-12).astype(dtype)
        wrong, sent = total(scored.ber * scored.rate) / unit, total(scored.rate)
        figures[BIT_COUNTS] = jnp.stack([wrong, sent, wrong - sent, jnp.full_like(sent, unit)], 1)
    for name, divisor in (("objective", subcarriers), ("gap", 1), ("iterations", 1)):
        if (values := getattr(decision, name)) is not None:
            figures[name] = values.astype(dtype) / divisor
    # 0 * snr is NaN where the SNR is not finite, which fails the draw too.
    faults = total(((decision.power < 0) | (decision.user >= users)).astype(dtype) + 0 * scored.snr)
    status, is_kept = decision.status, figures["power_used"] <= _MOST_POWER_USED
    if (limits := setting.limits) is not None:
        figures |= delivery_figures(limits, decision, scored, setting)
        is_kept = (is_kept | limits.minimise_power) & keeps_limits(limits, decision, users)
        # Rates that are out of reach still count, or a scheme would gain by missing them.
        status = status if status is None else jnp.where(figures["unreachable"] > 0, 0, status)
    solved = (faults == 0) & is_kept
    return figures, solved if status is None else solved & (status == 0)


@functools.partial(jax.jit, static_argnums=0)
def _measure(
    mesh: Mesh, decision: _Decision, true_cnr: Array, wanted: Array, setting: Setting
) -> tuple[dict[str, Array], Array]:
    figures, solved = on_each_device(mesh, _outcomes, SPLIT, SPLIT, WHOLE)(
        decision, true_cnr, setting
    )
    valid = (wanted & solved)[:, None]
    sums = {
        name: chunk_sums(
            values, jnp.isfinite(values) & (valid if values.ndim == 2 else valid[:, 0])
        )
        for name, values in figures.items()
    }
    sums["histogram"] = chunk_histogram(
        jnp.column_stack([figures["user_rate"], figures["rate"]]), valid
    )
    paired = jnp.where(valid, jnp.stack([figures[x] for x in PAIRED if x in figures], 1), jnp.nan)
    return everywhere(mesh, sums), paired


@functools.partial(jax.jit, static_argnums=0)
def _compare(mesh: Mesh, paired: list[Array]) -> Array:
    differences = jnp.stack(
        [first - second for first, second in itertools.combinations(paired, 2)], 1
    )
    return everywhere(mesh, chunk_sums(differences, jnp.isfinite(differences)))


def _decide(mesh: Mesh, scheme: Scheme, draw: Draw, setting: Setting) -> _Decision:
    tuned_db = scheme.backoff_db
    margin = setting.margin if tuned_db is None else np.float64(10 ** (tuned_db / 10))
    csi = _known_csi(mesh, scheme.knowledge, draw, margin) if scheme.knowledge else draw.csi
    if isinstance(scheme.allocate, OwnFunction):
        return scheme.allocate.run(_allocate_own, (mesh,), csi, setting)
    return _allocate_built_in(mesh, scheme.allocate, csi, setting)


@functools.partial(jax.jit, static_argnums=0)
def _sum_goodput(
    mesh: Mesh, decision: _Decision, true_cnr: Array, wanted: Array, setting: Setting
) -> Array:
    def weigh(decision: _Decision, true_cnr: Array, setting: Setting) -> Array:
        scored = score(decision, true_cnr, table=setting.table, packet_bits=setting.packet_bits)
        return total(scored.user_goodput * setting.weights.astype(true_cnr.dtype)[None])

    values = on_each_device(mesh, weigh, SPLIT, SPLIT, WHOLE)(decision, true_cnr, setting)
    return everywhere(mesh, chunk_sums(values, wanted & jnp.isfinite(values)))


def weighted_goodput(
    scheme: Scheme,
    sampler: Sampler | OwnFunction,
    setting: Setting,
    size: int,
    start: int,
    count: int,
) -> Array:
    """Sums of one scheme's weighted goodput; the arguments are as in `run_chunk`."""
    mesh = all_devices()
    draw, wanted = _draw(mesh, sampler, size, setting, np.uint32(start), np.uint32(count))
    return _sum_goodput(mesh, _decide(mesh, scheme, draw, setting), draw.true_cnr, wanted, setting)


def run_chunk(
    schemes: Mapping[str, Scheme],
    sampler: Sampler | OwnFunction,
    setting: Setting,
    size: int,
    start: int,
    count: int,
) -> dict[str, Array]:
    """Sums over draws `start` to `start + count`, computed in arrays of `size` draws."""
    mesh = all_devices()
    draw, wanted = _draw(mesh, sampler, size, setting, np.uint32(start), np.uint32(count))
    sums: dict[str, Array] = {}
    paired = []
    for index, (title, scheme) in enumerate(schemes.items()):
        decision = _decide(mesh, scheme, draw, setting)
        link = setting if scheme.table is None else setting._replace(table=scheme.table)
        if (
            isinstance(scheme.allocate, OwnFunction)
            and decision.level is not None
            and _has_other_levels(mesh, decision.level, decision.bits, link.table)
        ):
            raise ValueError(
                f"the allocator {title!r} sends levels that are not those of {link.table}: give "
                "it its own as a `table` attribute, or as the `table` keyword of a partial"
            )
        own, figures = _measure(mesh, decision, draw.true_cnr, wanted, link)
        sums |= {f"{index}/{name}": values for name, values in own.items()}
        paired.append(figures)
        if mesh.size > 1 and mesh.devices[0].platform == "cpu":
            jax.block_until_ready(own)  # CPU collectives must not overtake each other
    if len(paired) > 1:
        sums["differences"] = _compare(mesh, paired)
    return sums
