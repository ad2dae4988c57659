"""`LinkAdapter`, on links that are simulated here with NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_ofdma as jo
from jax_ofdma._reports import least_squares

pytestmark = pytest.mark.logic(optimise=True)

LINK = jo.CodedLink(24, mcs_table=1)
SLOTS, DELAY = 1500, 2
MCS = np.arange(29)
SIZES = np.asarray(LINK.block_size(MCS, 24))
GRID_DB = np.arange(-70, 90, 0.02)
CURVES = np.asarray(LINK.bler(MCS[None], 10 ** (GRID_DB[:, None, None] / 10)))


def fading_db(seed, doppler=0.03, mean_db=12.0, paths=3):
    """The power of a few Rayleigh paths. `doppler` is in cycles a slot."""
    angle, phase = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, paths, 32, 1))
    h = np.exp(1j * (2 * np.pi * doppler * np.cos(angle) * np.arange(SLOTS) + phase)).sum(1)
    return mean_db + 10 * np.log10((abs(h) ** 2).mean(0) / 32)


@jax.jit
def _follow(adapter, reports, arrives):
    def slot(carry, now):
        state, under_way = carry
        state, mcs = adapter.choose(adapter.observe(state, *(x[0] for x in under_way)))
        report = (now[0], mcs, now[1][mcs])
        under_way = tuple(jnp.append(x[1:], y) for x, y in zip(under_way, report, strict=True))
        return (state, under_way), (mcs, state.bler, state.sinr_db)

    nothing = tuple(jnp.full(DELAY, x) for x in (np.float32("nan"), np.int32(-1), False))
    return jax.lax.scan(slot, (adapter.init(), nothing), (reports, arrives))[1]


class Run:
    """The adapter is told `reported_db`, while blocks fare by `true_db`."""

    def __init__(self, true_db, reported_db=None, cap=None):
        self.curves = CURVES[np.searchsorted(GRID_DB, true_db)]
        self.arrives = np.random.default_rng(1).random((SLOTS, 1)) > self.curves
        self.reports = np.float32(true_db if reported_db is None else reported_db)
        found = _follow(jo.LinkAdapter(LINK, DELAY, cap), self.reports, self.arrives)
        self.mcs, self.reported_bler, self.predicted_db = map(np.asarray, found)
        self.bler = self.curves[np.arange(SLOTS), self.mcs]

    def share(self, start=300, end=SLOTS):
        """Of the goodput of one who knows the SINR."""
        best = ((1 - self.curves) * SIZES).max(1)
        return ((1 - self.bler) * SIZES[self.mcs])[start:end].sum() / best[start:end].sum()


@pytest.mark.parametrize("offset_db", [-8, 0, 5])
def test_it_nears_the_best_mcs_though_reports_are_late_and_biased(offset_db):
    for true_db in (fading_db(0), np.full(SLOTS, 10.3)):
        assert Run(true_db, true_db + offset_db).share() > 0.93


def test_its_prediction_is_far_better_than_the_newest_report_at_any_level():
    for mean_db in (-20, 12, 50):
        true_db = fading_db(1, mean_db=mean_db)
        error = (Run(true_db).predicted_db - true_db)[200:]
        assert error.std() < 0.1 * (true_db[DELAY:] - true_db[:-DELAY]).std()


@pytest.mark.parametrize("cap", [0.05, 0.01])
def test_a_cap_holds_and_the_reported_bler_is_near_the_real_one(cap):
    noise = np.random.default_rng(0).normal(size=(4, SLOTS))
    paths = [fading_db(seed, 0.06, 16, paths=6) for seed in range(4)]
    free, capped = (
        [Run(x, x + 2 + y, limit) for x, y in zip(paths, noise, strict=True)]
        for limit in (None, cap)
    )
    assert all((x.reported_bler[x.mcs > 0] <= cap).all() for x in capped)
    assert np.mean([x.bler[300:] for x in capped]) < cap < np.mean([x.bler[300:] for x in free])
    assert np.mean([x.share() for x in capped]) > 0.45
    real, reported = np.mean([(x.bler[300:], x.reported_bler[300:]) for x in free], (0, 2))
    assert real == pytest.approx(reported, rel=0.25)


def test_a_link_too_weak_for_the_cap_gets_the_lowest_mcs_and_says_so():
    run = Run(np.full(SLOTS, -20.0), cap=0.01)
    assert (run.mcs[10:] == 0).all()
    assert (run.reported_bler[10:] > 0.5).all()


@pytest.mark.parametrize("kind", ["periodic", "some lost", "a long gap", "none"])
def test_missing_reports(kind):
    true_db, slot = fading_db(2, doppler=0.005), np.arange(SLOTS)
    is_missing, least = {
        "periodic": (slot % 10 > 0, 0.9),
        "some lost": (np.random.default_rng(0).random(SLOTS) < 0.3, 0.9),
        "a long gap": ((slot > 500) & (slot < 800), 0.85),
        "none": (slot >= 0, 0.6),
    }[kind]
    run = Run(true_db, np.where(is_missing, np.nan, true_db))
    assert run.share() > least
    assert run.predicted_db.max() < true_db.max() + 3


@pytest.mark.parametrize("seed", range(8))
def test_it_recovers_from_any_mix_of_glitches_steps_and_gaps(seed):
    rng = np.random.default_rng(seed)
    true_db = fading_db(seed, rng.choice([0.003, 0.03]), mean_db=20)
    true_db[slice(*rng.permutation([None, rng.integers(400, 700)]))] -= 15
    reports = true_db.copy()
    reports[rng.integers(0, 700, 6)] += rng.choice([40, -40, -np.inf], 6)
    reports[rng.integers(0, 700) + np.arange(20)] = np.nan
    run = Run(true_db, reports)
    assert np.isfinite([run.predicted_db, run.reported_bler]).all()
    believed, true = (np.mean(10 ** (x[745:800] / 10)) for x in (run.predicted_db, true_db))
    assert believed < 1.3 * true
    assert run.share(800) > 0.85


@pytest.mark.slow
def test_bare_calls_give_what_a_compiled_loop_gives():
    run, adapter = Run(fading_db(3)), jo.LinkAdapter(LINK, DELAY)
    state, chosen = adapter.init(), []
    for slot in range(-DELAY, 40):
        if slot >= 0:
            mcs = chosen[slot]
            state = adapter.observe(state, float(run.reports[slot]), mcs, run.arrives[slot, mcs])
        state, mcs = adapter.choose(state)
        chosen.append(int(mcs))
    assert chosen == run.mcs[: len(chosen)].tolist()
    assert adapter.choose(adapter.observe(state, -30), lowest_mcs=25)[1] >= 25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, s: jo.LinkAdapter(24), "link must be a CodedLink"),
        (lambda a, s: jo.LinkAdapter(LINK, delay=0), "delay must be"),
        (lambda a, s: jo.LinkAdapter(LINK, bler=10), "bler must be"),
        (lambda a, s: a.observe(s, [1.0, 2.0], 3, True), "one number.*vmap"),
        (lambda a, s: a.observe(s, 1j, 3, True), "sinr_db must be a real"),
        (lambda a, s: a.observe(s, 1000.0, 3, True), "must be in dB"),
        (lambda a, s: a.observe(s, 10.0, 29, True), "mcs must be from -1 to 28"),
        (lambda a, s: a.observe(s, 10.0, True, 3), "mcs must be a whole"),
        (lambda a, s: a.observe(s, 10.0, 3, 2), "ack must be from"),
        (lambda a, s: a.observe(s, 10.0, ack=True), "needs the mcs"),
        (lambda a, s: a.observe(a.observe(s, 10.0), 11.0), "once in every slot"),
        (lambda a, s: a.choose((s, 3)), "returns a state and an MCS"),
        (lambda a, s: a.choose(s, lowest_mcs=29), "lowest_mcs must be"),
        (lambda a, s: jo.LinkAdapter(LINK, DELAY + 1).choose(s), "of this delay"),
    ],
)
def test_bad_input(call, message):
    adapter = jo.LinkAdapter(LINK, DELAY)
    with pytest.raises(ValueError, match=message):
        call(adapter, adapter.init())


def test_the_recursive_fit_is_that_of_least_squares():
    rows, root = np.random.default_rng(0).normal(size=(4, 3, 7)).astype("float32"), np.zeros((5, 7))
    rows[0] = 0
    for part in rows:
        root = least_squares.with_rows(jnp.asarray(root, "float32"), part)
    expected = np.linalg.lstsq(*np.hsplit(np.vstack(rows), [5]))[0]
    np.testing.assert_allclose(least_squares.solve(root), expected, atol=1e-5)
