"""The coded loop over many cells."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jax_ofdma as jo
from jax_ofdma._allocation.network.links import Links
from jax_ofdma._scheduling.network import wmmse

KEY, CARRIER, PRBS = jax.random.key(0), jo.Numerology.nr(5, 30), 11
LINK, QUICK = jo.CodedLink(PRBS, rbg_size=1), jo.ForecastRule(method="quick")
STEADY = jo.Profile([0], [0], fixed_db=80)  # every own gain is 1
# Cell 1 has no user, cell 2 has two, and nobody serves the last user.
CELL = np.array([2, 0, 2, 3, -1])
SNR_DB = np.array([[5, 20, -3, 9, 0], [9, 9, 9, 9, 9], [25, 8, 15, 2, 0], [0, 4, 6, 30, 0.0]])

pytestmark = pytest.mark.logic


def network(rule, snr_db=SNR_DB, cell=CELL, profile=STEADY, neighbours=0, **options):
    channel = jo.NetworkChannel(
        snr_db, cell, profile=profile, numerology=CARRIER, fading_neighbours=neighbours
    )
    return jo.CodedScheduler(channel, float(PRBS), LINK, rule=rule, **options)


def sinr_db(power, user, prbs):
    """That of a flat channel with the mean Shannon rate of these PRBs, for powers `[C, K]`."""
    heard = 10 ** (SNR_DB[:, user, None] / 10) * power[:, prbs]
    sinr = heard[CELL[user]] / (1 + heard.sum(0) - heard[CELL[user]])
    return 10 * np.log10(np.expm1(np.log1p(sinr).mean()))


class FirstUser(NamedTuple):
    """Sends to a cell's first user on the first 6 PRBs, at the MCS 3."""

    power: Any = None

    def init(self, slot):
        return None

    def decide(self, state, slot):
        user = jnp.where(np.arange(PRBS) < 6, 0, -1)
        return None, jo.Decision(user, jnp.full(len(slot.weights), 3), power=self.power)

    def learn(self, state, feedback):
        return None


class Listed(NamedTuple):
    """Plans the `powers` `[slots, C, K]` in turn."""

    powers: Any
    rule: Any = FirstUser()

    def init(self, network):
        return jnp.zeros((), int)

    def plan(self, slot, network):
        return slot + 1, jo.NetworkPlan(jnp.asarray(self.powers)[slot])


def test_interference_is_what_the_neighbours_really_sent():
    power = np.linspace(0.5, 2.5, PRBS, dtype="float32")
    log = network(FirstUser(power)).log(KEY, jo.best_cnr, 2)
    sent = np.outer([1, 0, 1, 1], power)
    expected = [sinr_db(sent, user, slice(6)) for user in (0, 1, 3)]
    assert_allclose(log.sinr_db[1, [0, 1, 3]], expected, atol=0.01)
    assert_array_equal(log.mcs[1], [3, 3, -1, 3, -1])
    assert not log.status.any()


@pytest.mark.slow
def test_a_plan_is_followed_after_the_delay_and_must_keep_to_the_budget():
    powers = np.random.default_rng(0).uniform(0.3, 1, (3, 4, PRBS)).astype("float32")
    powers[2, 3, 0] = PRBS
    log = network(Listed(powers), exchange_delay=2).log(KEY, jo.best_cnr, 5)
    assert_array_equal(log.status, [0, 0, 0, 0, jo.Status.BAD_DECISION])
    assert log.served[3].any() and not log.served[4].any()
    for slot, power in {1: 1 + 0 * powers[0], 2: powers[0], 3: powers[1]}.items():
        expected = sinr_db(power * np.array([[1], [0], [1], [1]]), 1, slice(6))
        assert log.sinr_db[slot, 1] == pytest.approx(expected, abs=0.01)


class Preferring(NamedTuple):
    """Gives each cell's PRBs to its last user, but keeps the user 2 off the first four."""

    rule: Any = jo.OLLA()

    def init(self, network):
        return None

    def plan(self, state, network):
        scores = jnp.tile(jnp.arange(5.0)[:, None], PRBS)
        mask = jnp.ones((5, PRBS), bool).at[2, :4].set(False)
        return None, jo.NetworkPlan(jnp.ones((4, PRBS)), scores, mask)


@pytest.mark.slow
def test_a_plan_chooses_the_owners_by_its_scores_and_mask():
    cells = network(Preferring())
    _, info = jax.jit(cells.step)(KEY, cells.init(KEY), jnp.ones(5))
    expected = [[1] * PRBS, [-1] * PRBS, [0] * 4 + [2] * 7, [3] * PRBS]
    assert_array_equal(info.allocation.user, expected)


@pytest.mark.slow
def test_a_single_cell_follows_a_decisions_powers_within_its_budget():
    channel = jo.Channel(snr_db=[10.0], profile=STEADY, numerology=CARRIER)

    @jax.jit
    def log(power):
        cell = jo.CodedScheduler(channel, float(PRBS), LINK, rule=FirstUser(power))
        return cell.log(KEY, jo.best_cnr, 1)

    assert log(jnp.full(PRBS, 1.8)).sinr_db[0, 0] == pytest.approx(10 * np.log10(18), abs=0.01)
    for bad in (1.9, -1.0, np.nan):
        assert log(jnp.full(PRBS, bad)).status[0] == jo.Status.BAD_DECISION


def test_the_strongest_neighbours_fade_as_clarke_says_and_the_others_are_their_means():
    snr_db = np.tile([[30.0], [20.0], [0.0]], 2000)
    channel = jo.NetworkChannel(
        snr_db, np.zeros(2000, int), speed_kmh=60, numerology=CARRIER, fading_neighbours=1
    )
    links, power = channel._interference, jnp.ones((3, PRBS))
    fading = links.start(KEY)
    now, later = ((links.heard(x, power)[:, 3] - 1) / 100 for x in (fading, fading.advance()))
    assert now.min() >= 0
    assert_allclose(np.percentile(now, [10, 50, 90]), -np.log([0.9, 0.5, 0.1]), rtol=0.12)
    turn = 2 * np.pi * CARRIER.doppler_hz(60) * 14 * CARRIER.symbol_duration_s
    assert np.corrcoef(now, later)[0, 1] == pytest.approx(special.j0(turn) ** 2, abs=0.03)


@pytest.mark.slow
def test_cells_that_do_not_hear_each_other_run_as_single_cells():
    snr_db, cell = np.array([5.0, 20, 12, 0]), np.array([0, 1, 1, 0])
    links = np.where(np.arange(2)[:, None] == cell, snr_db, -np.inf)
    fading = {"numerology": CARRIER, "profile": STEADY}

    def goodput(channel):
        cells = jo.CodedScheduler(
            channel, float(PRBS), LINK, rule=jo.OLLA(0.1, 0.1), harq=jo.HARQ()
        )
        return cells.run(KEY, jo.round_robin, 3000).throughput

    together = goodput(jo.NetworkChannel(links, cell, **fading))
    for index in range(2):
        alone = jax.jit(goodput)(jo.Channel(snr_db=snr_db[cell == index], **fading))
        assert_allclose(together[cell == index], alone, rtol=0.03)


@pytest.mark.slow
def test_queues_harq_classes_and_reports_work_in_uneven_cells():
    classes = [
        jo.UserClass(3, jo.Traffic(150.0, deadline_slots=12), bler_target=0.1),
        jo.UserClass(2, jo.Traffic(400.0, packet_bits=2000)),
    ]
    rule = jo.InterferencePricing(jo.OLLA(0.5, 0.3, "mean"), steps=2)
    cells = network(rule, profile="eva", neighbours=2, harq=jo.HARQ(), classes=classes)
    cells = dataclasses.replace(
        cells, channel=jo.ReportedChannel(cells.channel, jo.CQI(LINK, 2, 2))
    )
    found = cells.measure(KEY, jo.proportional_fair, 600)
    left = found.backlog / 600
    assert_allclose(found.throughput + found.dropped + left, found.arrived, rtol=1e-3)
    assert found.failed == 0 and (found.throughput[:4] > 0.8 * found.arrived[:4]).all()
    assert found.throughput[4] == 0 and found.overloaded[4]
    assert found.retransmissions.sum() > 0
    assert (found.lost / found.blocks)[:3].max() < 0.25


@pytest.mark.slow
def test_cells_that_drown_each_other_gain_by_coordinating():
    snr_db = np.array([[30.0, 28, 26], [27, 30, 28], [28, 26, 30]])

    def goodput(rule):
        cells = network(rule, snr_db, [0, 1, 2], "eva", 2, harq=jo.HARQ())
        found = cells.run(KEY, jo.proportional_fair, 1000, warm_up=200)
        return np.exp(np.log(found.throughput).mean())

    full_power = goodput(QUICK)
    assert goodput(jo.SoftReuse(QUICK, 30.0)) > 1.5 * full_power
    assert goodput(jo.InterferencePricing(QUICK)) > 2 * full_power


@pytest.mark.slow
@pytest.mark.parametrize("rule", [jo.InterferencePricing(), jo.WMMSE(), jo.SoftReuse()])
def test_plans_keep_to_the_budget_whatever_the_weights_and_links(rule):
    rng = np.random.default_rng(0)

    def wild(low, high, *shape):
        values = 10 ** rng.uniform(low, high, (300, *shape))
        return np.float32(values * (rng.random(values.shape) < 0.7))

    def powers(cnr, error, mean_cnr, weights):
        users = jnp.array([[1, -1], [-1, -1], [0, 2], [3, -1]])
        cells = jnp.asarray(CELL), users, weights, None, jnp.zeros(5, "int32")
        own = jo.CSI(cnr, error)
        view = jo.NetworkView(None, own, mean_cnr, *cells, jnp.float32(PRBS), LINK, KEY, 0)
        return jax.lax.scan(lambda x, _: rule.plan(x, view), rule.init(view), length=30)[1].power

    links = wild(-6, 8, 5, PRBS), wild(-6, 8, 5, 1), wild(-6, 8, 4, 5)
    found = np.asarray(jax.jit(jax.vmap(powers))(*links, wild(-25, 0, 5)))
    assert (found >= 0).all() and (found.sum(-1) <= PRBS * 1.0001).all()


def test_a_step_of_wmmse_is_that_of_the_textbook():
    rng = np.random.default_rng(0)
    gain, weight = rng.exponential(20, (3, 3, 4)), rng.uniform(1, 2, (3, 4))
    power, own = rng.dirichlet(np.ones(4), 3), gain[range(3), range(3)]
    receiver = np.sqrt(own * power) / (1 + (gain * power[:, None]).sum(0))
    mse_weight = weight / (1 - receiver * np.sqrt(own * power))
    prices = np.geomspace(1e-9, 1e3, 100_000)[:, None, None]
    cost = (mse_weight * receiver**2 * gain).sum(1)
    trials = (mse_weight * receiver * np.sqrt(own) / (prices + cost)) ** 2
    expected = trials[(trials.sum(2) <= 1).argmax(0), range(3)]
    others = gain * (1 - np.eye(3))[..., None]
    links = Links(
        *(jnp.asarray(x, "float32") for x in (own, 0 * own, weight, others, 0 * gain)), None
    )
    assert_allclose(wmmse._updated(links, jnp.asarray(power, "float32")), expected, rtol=3e-3)


@pytest.mark.slow
def test_an_environment_steps_all_cells_and_a_crowded_one_fails():
    def draw(key):
        cell = jnp.asarray(CELL).at[1].set(jax.random.choice(key, np.array([0, 2])))
        channel = jo.NetworkChannel(SNR_DB, cell, numerology=CARRIER, users_per_cell=2)
        return jo.CodedScheduler(channel, float(PRBS), LINK, rule=jo.OLLA())

    environment, statuses = jo.gymnasium_env(draw, action="scores", observation="arrays"), set()
    for seed in range(8):
        assert environment.reset(seed=seed)[0]["by_prb"].shape == (5, PRBS, 2)
        statuses.add(int(environment.step(np.zeros((5, PRBS), "float32"))[-1]["status"]))
    assert statuses == {0, jo.Status.BAD_CELL}


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: network(QUICK, cell=CELL + 1), "cell must be from 0 to 3"),
        (lambda: network(QUICK, cell=CELL[1:]), "cell must hold integers in shape"),
        (lambda: network(QUICK, SNR_DB[0]), r"\[cells, users\]"),
        (lambda: network(QUICK, SNR_DB * np.nan), "not NaN"),
        (lambda: jo.NetworkChannel(SNR_DB, CELL, users_per_cell=1), "one cell has 2 users"),
        (lambda: jo.NetworkChannel(SNR_DB, jnp.asarray(CELL) + 0), "users_per_cell is needed"),
        (lambda: network(QUICK, temperature=0.2), "no gradients"),
        (lambda: network(jo.SoftReuse(jo.WMMSE())), "one for a single cell"),
        (lambda: network(jo.WMMSE(FirstUser(), memory=1.0)), "memory must be from 0 to 0.999"),
        (lambda: network(Listed(np.ones((1, PRBS)))), r"power must be .* shape \(4, 11\)"),
        (lambda: network(jo.SoftReuse(FirstUser(np.ones(PRBS)))), "must not set any"),
        (lambda: jo.CodedScheduler(jo.Channel(), 1, LINK, rule=jo.WMMSE()), "a NetworkChannel"),
        (lambda: jo.Scheduler(network(QUICK).channel, 1.0), "needs a CodedScheduler"),
    ],
)
def test_bad_settings_name_their_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(lambda: build().run(KEY, jo.best_cnr, 1))
