import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

pytestmark = pytest.mark.logic

KEY, LINK = jax.random.key(0), jo.CodedLink(11)
CHANNEL = jo.Channel(
    snr_db=[5, 15, 25],
    speed_kmh=[60, 30, 3],
    profile=jo.tdl("A", 200),
    numerology=jo.Numerology.nr(5, 30),
    pilots=jo.Pilots(14, feedback_delay=56, period=5),
)


def test_olla_finds_its_target():
    def run(target):
        cell = jo.CodedScheduler(CHANNEL, 11.0, LINK, olla=jo.OLLA(target, 0.5))
        return cell.run(KEY, jo.proportional_fair, 3000, warm_up=300)

    report = jax.jit(jax.vmap(run))(np.float32([0.1, 0.3]))
    bler = np.asarray(report.lost / report.blocks)
    assert_allclose(bler[:, :2], [[0.1] * 2, [0.3] * 2], atol=0.025)
    assert (bler[:, 2] < [0.1, 0.3]).all()  # this user is often at the highest MCS
    assert (report.failed == 0).all()


@pytest.mark.slow
def test_lost_bits_come_back_with_their_nack_and_the_bler_is_foreseen():
    cell = jo.CodedScheduler(
        CHANNEL, 11.0, LINK, jo.Traffic(np.array([200.0, 900, 2000]), 0.5), ack_delay=3
    )

    def step(state, key):
        following, info = cell.step(key, state, jo.max_weight(state))
        return following, (info, state.queue)

    info, visible = jax.device_get(
        jax.lax.scan(step, cell.init(KEY), jax.random.split(KEY, 3000))[1]
    )
    grant = info.allocation
    assert_allclose(info.queue[1:], (info.queue - info.served + info.arrived)[:-1], atol=0.1)
    lost = np.minimum(grant.block_size, visible) - info.served
    assert_allclose((info.queue - visible)[2:], lost[1:-1] + lost[:-2], atol=0.1)
    assert (grant.mcs[visible == 0] == -1).all() and (lost >= 0).all()
    assert_allclose((lost > 0).sum(), grant.bler.sum(), rtol=0.2)
    assert_allclose(info.served.mean(0), info.arrived.mean(0), rtol=0.05)


def test_a_trace_is_scored_on_its_true_channel():
    believed = np.full((2, 1, 11), 1e4)
    trace = jo.Trace(jo.CSI(believed), believed * np.array([1, 1e-4])[:, None, None])
    cell = jo.CodedScheduler(trace, 11.0, LINK, olla=jo.OLLA(step_db=0.0, knows="estimate"))
    report = cell.run(KEY, jo.best_cnr, 10)
    assert_allclose(
        [report.throughput[0], report.bler], [int(LINK.block_size(27, 11)) / 2, 0.5], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"link": jo.CodedLink(51)}, "one gain per PRB"),
        ({"ack_delay": 0}, "ack_delay"),
        ({"olla": jo.OLLA(knows="all")}, "knows"),
        ({"olla": jo.OLLA(10)}, "target"),
        ({"olla": jo.OLLA(), "bler": 0.1}, "no BLER cap"),
    ],
)
def test_bad_set_ups_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(
            jo.CodedScheduler(**{"channel": CHANNEL, "budget": 1.0, "link": LINK} | options).init,
            KEY,
        )


@pytest.mark.slow
def test_a_coded_cell_is_a_gymnasium_environment():
    checker = pytest.importorskip("gymnasium.utils.env_checker")
    cell = jo.CodedScheduler(CHANNEL, 11.0, LINK, jo.Traffic(500.0, 1.0), olla=jo.OLLA())
    environment = jo.gymnasium_env(cell)
    checker.check_env(environment, skip_render_check=True)
    environment.reset(seed=0)
    rewards = [environment.step(np.full(3, -1.01))[1] for _ in range(100)]
    assert np.mean(rewards) > -0.3 * 1500 * 50  # with nobody served, the queues would reach 150,000
