import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jax_ofdma as jo
from jax_ofdma._cli.main import main

KEY, SLOTS, NOISE = jax.random.key(0), 700, 10**-1.5
CHANNEL = jo.Channel(snr_db=15, speed_kmh=[3, 60, 250])
LATE = np.s_[-300:]


@pytest.fixture(scope="module")
def path():
    """True gains and pilots. Every test uses this shape, so that one program serves them."""
    h = CHANNEL.sample_path(KEY, SLOTS).h
    return np.array(h), np.array(CHANNEL.observe(jax.random.key(1), h))


def errors_db(pilots, h, slots=LATE, noise_power=NOISE, **options):
    """Each user's realised and reported error, on the tones that are not masked."""
    forecast = jo.forecast_from_pilots(pilots, noise_power, **options)
    h_hat, reported, known = (
        np.asarray(x)[:-1][slots] for x in (forecast.h_hat, forecast.error_variance, forecast.mask)
    )
    truth = h[1:][slots]
    missed = 2 * (abs(h_hat) - abs(truth)) ** 2 if options.get("align") else abs(h_hat - truth) ** 2
    return [10 * np.log10(x.mean((0, 2), where=known)) for x in (missed, reported)]


MMSE_DB = 10 * np.log10(CHANNEL.error_variance.mean(1))


def test_samples_have_the_forecasts_law():
    draw = CHANNEL.sample(KEY)
    forecast = CHANNEL.forecast(draw.h_hat)
    factor = np.asarray(forecast.error_factor)
    assert_allclose(factor @ factor.conj().mT, CHANNEL.error_covariance(), atol=1e-6)
    assert_allclose(
        [forecast.csi.cnr, forecast.csi.error], [draw.csi.cnr, draw.csi.error], rtol=1e-4
    )
    cnr = np.asarray(forecast.sample(KEY, 20_000))[:, 2]
    known, error = (float(x[2, 0]) for x in (draw.csi.cnr, draw.csi.error))
    assert (
        stats.kstest(cnr[:, 0], stats.ncx2(2, 2 * known / error, scale=error / 2).cdf).pvalue > 0.01
    )
    h_hat, covariance = np.asarray(draw.h_hat[2]), factor[2] @ factor[2].conj().T
    expected = 2 * (h_hat.conj()[:, None] * covariance * h_hat).real + abs(covariance) ** 2
    assert_allclose(np.cov(cnr.T) * NOISE**2, expected, atol=0.04 * expected.max())


def test_it_learns_what_the_model_knows(path):
    h, pilots = path
    assert_allclose((abs(pilots - h) ** 2).mean(), NOISE, rtol=0.02)
    realised, reported = errors_db(pilots, h)
    assert (realised < MMSE_DB + 1).all()
    assert_allclose(reported, realised, atol=1.5)
    realised, reported = errors_db(pilots, h, np.s_[:4])
    assert (reported > -5).all()
    assert_allclose(reported.mean(), realised.mean(), atol=0.5)  # more would count as signal


def test_nothing_comes_from_the_future_or_from_the_units(path):
    _, pilots = path
    changed = pilots * 1e-7
    changed[300:] = changed[300:, ::-1]
    plain, other = (
        jo.forecast_from_pilots(pilots, NOISE),
        jo.forecast_from_pilots(changed, NOISE * 1e-14),
    )
    assert_allclose(other.h_hat[:300] * 1e7, plain.h_hat[:300], atol=0.02)
    assert abs(other.h_hat[300] * 1e7 - plain.h_hat[300]).max() > 0.3


def test_a_change_of_speed(path):
    h, pilots = (np.concatenate([x[:300], x[300:, ::-1]]) for x in path)
    realised, reported = errors_db(pilots, h, np.s_[-200:])
    assert (realised < MMSE_DB[::-1] + 2).all()
    assert ((realised - 1 < reported) & (reported < realised + 3)).all()


@pytest.mark.parametrize("gaps", ["every third slot", "slots", "tones"])
def test_missing_pilots(path, gaps):
    h, pilots = path
    chance = np.random.default_rng(0).random(pilots.shape)
    missing = {
        "every third slot": np.arange(SLOTS)[:, None, None] % 3 > 0,
        "slots": chance[..., :1] < 0.3,
        "tones": (chance < 0.2) | (np.arange(33) == 16),
    }[gaps]
    realised, reported = errors_db(np.where(missing, np.nan, pilots), h)
    assert (realised[:2] < 10 * np.log10(NOISE) - 1).all()  # better than a fresh pilot
    assert_allclose(reported, realised, atol=2.5)


def test_users_and_tones_without_pilots_are_masked_and_stale_ones_uncertain(path):
    h, pilots = path
    pilots = pilots.copy()
    pilots[:, 0], pilots[:, 1, 5], pilots[500:, 2] = 0, np.inf, np.nan
    forecast = jo.forecast_from_pilots(pilots, NOISE)
    assert_array_equal(forecast.mask[-1].sum(1), [0, 32, 33])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(forecast))
    assert_allclose(forecast.error_variance[-1, 2].mean(), (abs(h[:, 2]) ** 2).mean(), rtol=0.5)


@pytest.mark.slow
def test_jumps_in_phase_and_delay_with_an_unknown_noise_power(path):
    h, pilots = path
    phase, slope = np.random.default_rng(0).uniform(-1, 1, (2, SLOTS, 3, 1))
    jumped = (pilots * np.exp(1j * (np.pi * phase + 0.3 * slope * np.arange(33)))).astype(
        "complex64"
    )
    realised, reported = errors_db(jumped, h, noise_power=None, align=True)
    assert (realised[:2] < 10 * np.log10(NOISE) - 3).all()
    assert_allclose(reported, realised, atol=3)
    assert_allclose(
        jo.forecast_from_pilots(jumped, None, align=True).noise_power[-1, :2], NOISE, rtol=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("others", ["absent", "masked"])
def test_fewer_tones_than_modes_stay_stable(path, others):
    h, pilots = path
    if others == "absent":
        h, pilots = h[..., ::8], pilots[..., ::8]
    else:
        pilots = np.where(np.arange(33) % 8 == 0, pilots, np.nan)
    realised, reported = errors_db(pilots, h)
    assert (realised[:2] < 10 * np.log10(NOISE)).all()
    assert_allclose(reported, realised, atol=2.5)


def belief(pilots, h, *spans):
    """`[spans, M]` believed power over the true one, in the forecasts made in each span."""
    forecast = jo.forecast_from_pilots(pilots.astype("complex64"), NOISE)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(forecast))
    believed = np.asarray(abs(forecast.h_hat) ** 2 + forecast.error_variance)[:-1]
    return np.array([believed[x].mean((0, 2)) / (abs(h[1:][x]) ** 2).mean((0, 2)) for x in spans])


@pytest.mark.parametrize(
    ("where", "gain_db"),
    [(300, 10), (300, 40), (300, -30), (np.s_[296:301], 40), (np.s_[300, :, 7], 40), (0, 40)],
)
def test_a_glitch_is_soon_forgotten(path, where, gain_db):
    h, pilots = path
    corrupt = pilots.copy()
    corrupt[where] *= 10 ** (gain_db / 20)
    starts = np.array([25, 50, 100]) + (0 if where == 0 else 300)
    assert_allclose(belief(corrupt, h, *(np.s_[x : x + 25] for x in starts)), 1, atol=0.3)


def test_a_blockage_is_believed_and_so_is_its_end(path):
    h, pilots = path
    blocked = h.copy()
    blocked[300:500] *= 0.1
    pilots = pilots - h + blocked
    ratio = belief(pilots, blocked, *(np.s_[x : x + 50] for x in (325, 375, 525, 575)))
    assert ((ratio > 1 / 1.5) & (ratio < 1.5)).all()
    assert (errors_db(pilots, blocked, np.s_[525:575])[0] < MMSE_DB + 4).all()


def test_belief_rises_with_the_snr_from_far_under_the_noise(path):
    h, pilots = path
    gains = 10 ** ((np.array([-20, -15, -10, -5]) - 15) / 20)
    ratios = np.concatenate([belief(pilots - h + gain * h, gain * h, LATE) for gain in gains])
    assert (ratios < 2).all() and (ratios[1:] > 0.5).all()
    assert (np.diff(ratios * gains[:, None] ** 2, axis=0) > 0).all()


@pytest.mark.parametrize(
    "seed", [6, 7, *(pytest.param(x, marks=pytest.mark.slow) for x in range(6))]
)
def test_any_mix_of_spikes_steps_gaps_and_outages_ends_in_a_sober_belief(path, seed):
    h, pilots = path
    random = np.random.default_rng(seed)
    strength, corruption = np.ones((2, *h.shape))
    for user in range(3):
        for kind in random.integers(5, size=10):
            start = random.integers(400)
            span = np.s_[start : min(start + random.geometric(0.05), 400), user]
            if kind == 0:
                corruption[span][: random.integers(1, 4)] = 10 ** random.uniform(-2, 2)
            elif kind == 1:
                corruption[start, user, random.integers(33)] = 100
            elif kind == 2:
                strength[start:, user] = 10 ** random.uniform(-1, 1)
            elif kind == 3:
                corruption[span] = np.nan
            else:
                strength[span] = 0
    pilots = (pilots - h + strength * h) * corruption
    ratio = belief(pilots, strength * h, *(np.s_[x : x + 50] for x in (425, 475, 600)))
    assert ((ratio > 0.5) & (ratio < 1.5)).all()


@pytest.mark.slow
@pytest.mark.logic
def test_a_trace_keeps_an_unknown_truth_unknown(path):
    _, pilots = path
    pilots = pilots.copy()
    pilots[100], pilots[..., 5] = np.nan, np.nan
    true_cnr = np.asarray(jo.trace_from_pilots(pilots, pilots, NOISE).true_cnr)
    assert_array_equal(np.isnan(true_cnr).sum((1, 2)), (np.arange(1, SLOTS) == 100) * 3 * 32)


@pytest.mark.slow
@pytest.mark.logic
def test_a_trace_pairs_each_slot_with_its_forecast(path):
    h, pilots = path
    trace = jo.trace_from_pilots(pilots, h, NOISE)
    assert_allclose(
        [trace.true_cnr[7], trace.last_pilot[7]],
        abs(np.array([h[8], pilots[7]])) ** 2 / NOISE,
        rtol=1e-4,
    )
    _, draw = trace.step(KEY, 600)
    assert_array_equal(draw.h_hat, jo.forecast_from_pilots(pilots, NOISE).h_hat[600])
    assert np.corrcoef(draw.csi.cnr.ravel(), draw.true_cnr.ravel())[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.logic
def test_junk_noise_on_masked_tones_is_ignored(path):
    _, pilots = path
    mask = np.arange(33) != 16
    junk, clean = (
        jo.forecast_from_pilots(pilots, np.where(mask, NOISE, x), mask=mask)
        for x in (np.nan, NOISE)
    )
    assert_array_equal([junk.csi.cnr, junk.csi.error], [clean.csi.cnr, clean.csi.error])
    assert len(list(junk[:3])) == 3


def test_batch_axes_and_types():
    shapes = jax.eval_shape(jo.forecast_from_pilots, np.ones((2, 5, 4, 3, 1), "complex64"), 1.0)
    assert (shapes.h_hat.shape, shapes.h_hat.dtype) == ((2, 5, 4, 3, 1), "complex64")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jo.forecast_from_pilots(np.ones((3, 4)), 1), "slots, users"),
        (lambda: jo.forecast_from_pilots(np.ones((9, 3, 4)), -90), "noise_power"),
        (lambda: jo.forecast_from_pilots(np.ones((9, 3, 4)), np.ones(3)), "per user"),
        (lambda: jo.forecast_from_pilots(np.ones((9, 3, 4)), 1, -1), "horizon"),
        (lambda: jo.Forecast(np.ones((3, 4)), np.ones((3, 4)), 1), "error_factor"),
        (lambda: jo.trace_from_pilots(*np.ones((2, 9, 3, 4)), None), "needs a noise_power"),
        (lambda: CHANNEL.forecast(np.ones((3, 4))), "h_hat must end in"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def replay(capsys, *words):
    """The exit code, all that was printed, and each scheme's share of perfect goodput and BER."""
    code = main(["replay", *map(str, words)])
    text = "".join(capsys.readouterr())
    rows = [
        line.rsplit(maxsplit=4)
        for line in text.splitlines()
        if line.startswith(("forecast", "last pilot"))
    ]
    return code, text, {name: (float(share[:-1]), float(ber)) for name, _, share, _, ber in rows}


@pytest.mark.slow
@pytest.mark.logic
def test_replay_scores_on_the_truth_if_there_is_one(path, tmp_path, capsys):
    h, pilots = (x * 1e-6 for x in path)
    np.savez(tmp_path / "both.npz", pilots=pilots, h_true=h, noise_power=NOISE * 1e-12)
    code, text, found = replay(capsys, tmp_path / "both.npz", "--plot", tmp_path / "a.svg")
    assert code == 0 and "on the true channel" in text and "not aligned" in text
    assert found["forecast"][0] > 94 > found["last pilot"][0]
    assert 0.8e-3 < found["forecast"][1] < 1.15e-3 < found["last pilot"][1]
    assert "realised" in (tmp_path / "a.svg").read_text()

    np.save(tmp_path / "alone.npy", pilots.T)
    code, text, found = replay(capsys, tmp_path / "alone.npy", "--axes", "subcarriers,users,time")
    assert code == 0 and "on the later measurement" in text and "estimated" in text
    assert 0.7e-3 < found["forecast"][1] < 1.15e-3


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--weights 1,5,0.2", "--snr-db 45"])
@pytest.mark.logic
def test_nothing_beats_perfect_csi(path, flags, tmp_path, capsys):
    h = path[0].copy()
    h[np.random.default_rng(0).random(h.shape[:2]) < 0.3] = np.nan
    np.savez(tmp_path / "a.npz", pilots=h, h_true=h, noise_power=NOISE)
    _, _, found = replay(capsys, tmp_path / "a.npz", *flags.split())
    assert 70 < found["forecast"][0] <= 100 and found["last pilot"][0] <= 100


@pytest.mark.slow
@pytest.mark.logic
def test_perfect_csi_bounds_the_most_goodput_that_a_search_finds(tmp_path, capsys):
    """Only one user is heard in a slot, and on one tone, so the best power is the whole budget."""
    amplitude = np.random.default_rng(0).uniform(6, 20, SLOTS)
    h = np.full((SLOTS, 3, 33), np.nan, complex)
    h[np.arange(SLOTS), np.arange(SLOTS) % 3, 0] = amplitude
    np.savez(tmp_path / "a.npz", pilots=h, h_true=h, noise_power=1)
    _, text, found = replay(capsys, tmp_path / "a.npz")
    bits = np.array([[2], [4], [6]])
    ber = 0.2 * np.exp(-1.6 * amplitude[SLOTS // 2 :] ** 2 / (2**bits - 1))
    best = (bits * (1 - ber) ** 100).max(0).mean()
    assert best - 5e-4 <= float(text.split("\nperfect CSI")[1].split()[0]) < 1.01 * best
    assert ("missed its BER target" in text) == (found["forecast"][1] > 1e-3)


@pytest.mark.slow
@pytest.mark.logic
def test_a_replay_sorts_tones_and_does_not_score_a_wrong_gain(path, tmp_path, capsys):
    phase, slope = np.random.default_rng(0).uniform(-1, 1, (2, SLOTS, 3, 1))
    pilots = np.concatenate([path[1][:, :2], path[1][::-1, :1]], 1)  # slow enough to align
    pilots = pilots * np.exp(1j * (np.pi * phase + 0.3 * slope * np.arange(33)))
    np.save(tmp_path / "clean.npy", pilots)
    pilots[20::50] *= 3
    pilots[45::50] *= 0.3
    np.save(tmp_path / "raw.npy", np.fft.ifftshift(pilots, -1))
    (_, plain, clean), (_, text, raw), (_, kept, _) = (
        replay(capsys, tmp_path / name, "--axes", "time,users,subcarriers", *flags)
        for name, *flags in (["clean.npy"], ["raw.npy"], ["raw.npy", "--keep-glitches"])
    )
    assert "Note" not in plain and "--no-fft-order" in text and "--keep-glitches" in text
    assert_allclose(raw["forecast"][0], clean["forecast"][0], atol=2)
    assert "missed its BER target" in kept


@pytest.mark.parametrize(
    ("slots", "flags", "cause"),
    [
        (20, "", "too short"),
        (99, "--horizon 99", "past the end"),
        (99, "--horizon 0", "on itself"),
        (99, "--add-noise", "needs --snr-db"),
        (99, "--axes batch,users,subcarriers", "one axis as time"),
    ],
)
@pytest.mark.logic
def test_a_replay_that_cannot_work_says_why(slots, flags, cause, tmp_path, capsys):
    np.savez(tmp_path / "a.npz", pilots=np.full((slots, 2, 5), 1j))
    code, text, _ = replay(capsys, tmp_path / "a.npz", *flags.split())
    assert code == 1 and cause in text


@pytest.mark.slow
def test_the_measured_wifi_channel(real_data, capsys):
    flags = ["--axes", "users,subcarriers,time", "--snr-db", 15, "--horizon", 2]
    _, text, found = replay(capsys, real_data / "wifi_measured.mat", *flags)
    assert "aligned for jumps" in text
    assert found["forecast"][0] >= 88 and found["forecast"][1] <= 1.15e-3


@pytest.mark.slow
def test_forecasts_have_gradients_through_glitches_gaps_and_blockages(path):
    pilots = path[1][:60].copy()
    pilots[30, 0] *= 30
    pilots[10, 1] = 0
    pilots[35:, 1] *= 0.05
    pilots[:20, 2] = 0

    def size(gain):
        forecast = jo.forecast_from_pilots(gain.astype(pilots.dtype) * pilots, NOISE * gain**2)
        return abs(forecast.h_hat[-1]).sum()

    value, slope = jax.jit(jax.value_and_grad(size))(np.float32(1))
    assert_allclose(slope, value, rtol=1e-3)  # a forecast is proportional to its pilots
