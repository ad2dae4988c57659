"""Run the cases on a device and on the reference, compare them, and time the device."""

import functools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np

from .._simulation.study import current_versions
from .._support.progress import progress_bar
from .cases import CASES, SLOW_ON_A_CPU, Case

_FORMAT, _VERSION = "jax-ofdma check", 1
_TIMED_SECONDS = 0.5  # a quicker call is repeated for this long


def _problems(case: Case, copies: int, is_wide: bool) -> list[np.ndarray]:
    """The case's inputs. They have the same values in float64 as in float32."""

    def typed(values: np.ndarray) -> np.ndarray:
        for narrow, wide in ((np.float32, np.float64), (np.complex64, np.complex128)):
            if values.dtype == wide:
                return values.astype(narrow).astype(wide if is_wide else narrow)
        return values

    drawn = case.draw(np.random.default_rng(0), case.problems)
    return [np.concatenate([typed(x)] * copies) for x in drawn]


def _solve(case: Case, device: Any, copies: int, is_wide: bool, **options: Any) -> tuple[Any, Any]:
    """Return the compiled program, and its figures. The `options` are XLA's."""
    options["xla_cpu_parallel_codegen_split_count"] = 1  # our two threads already fill two cores
    with jax.enable_x64(is_wide), jax.default_device(device):
        inputs = jax.device_put(_problems(case, copies, is_wide), device)
        program = jax.jit(case.solve).lower(*inputs).compile(options)
        return program, jax.device_get(program(*inputs))


def _reference(case: Case, cpu: Any, is_wide: bool) -> dict[str, Any]:
    """It runs once on a small batch, so only a loop over slots repays any optimisation."""
    level = 1 if case.slots else 0
    options = {"xla_backend_optimization_level": level, "xla_llvm_disable_expensive_passes": True}
    return _solve(case, cpu, 1, is_wide, **options)[1]


def _seconds(call: Callable[[], Any]) -> float:
    times: list[float] = []
    while sum(times) < _TIMED_SECONDS:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _comparison(case: Case, found: dict[str, Any], expected: dict[str, Any]) -> dict[str, Any]:
    """That of the figure which comes nearest to its limit."""
    agreements = {
        name: case.compare(found[name].reshape(-1, *x.shape), x) for name, x in expected.items()
    }
    figure, nearest = max(agreements.items(), key=lambda item: item[1].used)
    numbers = {name: getattr(nearest, name) for name in ("difference", "allowed")}
    return {
        "agrees": nearest.used <= 1,
        "figure": figure,
        "measure": nearest.measure,
        **{name: x if np.isfinite(x) else None for name, x in numbers.items()},
    }


def _speed(case: Case, program: Any, device: Any, copies: int) -> dict[str, Any]:
    inputs = jax.block_until_ready(jax.device_put(_problems(case, copies, False), device))
    batch, seconds = copies * case.problems, _seconds(functools.partial(program, *inputs))
    unit = "slots" if case.slots else "problems"
    return {"batch": batch, "per_second": batch * (case.slots or 1) / seconds, "unit": unit}


def _reference_device() -> Any:
    try:
        return jax.devices("cpu")[0]
    except RuntimeError as error:
        raise RuntimeError(
            "the check compares with the CPU, which JAX may not use: add cpu to JAX_PLATFORMS"
        ) from error


def run_cases(names: Sequence[str]) -> dict[str, Any]:
    """Check JAX's first device in float32. Return plain data, as `--json` prints it.

    Without `names`, the usual cases run.
    """
    device, cpu = jax.local_devices()[0], _reference_device()
    is_cpu = device.platform == "cpu"
    usual = (name for name in CASES if not (is_cpu and name in SLOW_ON_A_CPU))
    cases = {name: CASES[name] for name in names or usual}
    copies = {name: case.copies[not is_cpu] for name, case in cases.items()}
    pool = ThreadPoolExecutor(2)  # most of the time goes into compiling, which frees the GIL
    with progress_bar(3 * len(cases), "steps") as advance:
        try:
            solved: dict[str, Future[Any]] = {}
            expected: dict[str, Future[Any]] = {}
            for name, case in reversed(cases.items()):  # the last ones take longest
                solved[name] = pool.submit(_solve, case, device, copies[name], is_wide=False)
                expected[name] = pool.submit(_reference, case, cpu, is_wide=is_cpu)
            for future in as_completed([*solved.values(), *expected.values()]):
                future.result()  # raises at once if it failed
                advance(1)
        finally:
            pool.shutdown(cancel_futures=True)
        results = {}
        for name, case in cases.items():
            program, found = solved[name].result()
            speed = _speed(case, program, device, copies[name])
            comparison = _comparison(case, found, expected[name].result())
            results[name] = {"size": case.size, **speed, **comparison}
            advance(1)
    return {
        "format": _FORMAT,
        "format_version": _VERSION,
        "device": device.device_kind,
        "platform": device.platform,
        "driver": " ".join(device.client.platform_version.split()),
        "versions": current_versions(),
        "reference": f"the CPU in {'float64' if is_cpu else 'float32'}",
        "agrees": all(result["agrees"] for result in results.values()),
        "cases": results,
    }
