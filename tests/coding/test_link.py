import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import jax_ofdma as jo
from jax_ofdma._coding import information

LINK = jo.CodedLink(51, mcs_table=2)


@pytest.mark.parametrize("table", [1, 2, 3])
@pytest.mark.parametrize(("symbols", "dmrs"), [(13, 12), (14, 0)])
def test_block_sizes_equal_sionnas(table, symbols, dmrs):
    torch, nr = pytest.importorskip("torch"), pytest.importorskip("sionna.phy.nr.utils")
    link = jo.CodedLink(275, table, symbols=symbols, dmrs_per_prb=dmrs)
    mcs, prbs = np.meshgrid(np.arange(len(link.code_rate)), np.arange(1, 276))
    size, _, blocks, *_ = nr.calculate_tb_size(
        *nr.decode_mcs_index(torch.tensor(mcs), table, is_pusch=False),
        num_prbs=torch.tensor(prbs),
        num_ofdm_symbols=symbols,
        num_dmrs_per_prb=dmrs,
        return_cw_length=False,
    )
    assert_array_equal([link.block_size(mcs, prbs), link.code_blocks(mcs, prbs)], [size, blocks])


@pytest.mark.parametrize(
    ("table", "sizes", "blocks"),
    [(1, 373898888, 49442), (2, 548383576, 69358), (3, 244578328, 34795)],
)
def test_block_sizes_add_up_as_sionnas_do(table, sizes, blocks):
    link = jo.CodedLink(273, table)
    mcs, prbs = np.meshgrid(np.arange(len(link.code_rate)), np.arange(274))
    assert (link.block_size(mcs, prbs).sum(), link.code_blocks(mcs, prbs).sum()) == (sizes, blocks)


def test_groups_follow_the_carrier():
    assert [jo.CodedLink(k).rbg_size for k in (36, 37, 72, 73, 145)] == [2, 4, 4, 8, 16]


@pytest.mark.parametrize(("bits", "snr_db"), [(2, 0), (4, 8), (8, 22)])
def test_the_information_of_simulated_symbols(bits, snr_db):
    rng, side = np.random.default_rng(0), np.arange(2 ** (bits // 2))
    points = np.add.outer(2 * side - side[-1], 1j * (2 * side - side[-1])).ravel()
    points *= 10 ** (snr_db / 20) / np.sqrt(np.mean(abs(points) ** 2))
    gray = side ^ (side >> 1)
    labels = (np.add.outer(gray * len(side), gray).ravel()[:, None] >> np.arange(bits)) & 1
    sent = rng.integers(len(points), size=20_000)
    received = points[sent] + rng.normal(size=(len(sent), 2)) @ [1, 1j] / 2**0.5
    ones = special.softmax(-(abs(received[:, None] - points) ** 2), 1) @ labels
    density = np.log2(2 * np.where(labels[sent], ones, 1 - ones)).sum(1)
    index = abs(information.SNRS - 10 ** (snr_db / 10)).argmin()
    mean, variance = (x[index] for x in information.tabulate(bits))
    assert_allclose([mean, variance], [density.mean(), density.var()], rtol=0.04, atol=0.02)
    assert_allclose(
        information.shortfall(
            information.SNRS[index] * information.PRB_LOSS, information.fit(bits)
        ),
        1 - mean / bits,
        atol=0.01,
    )


# Where Sionna's LDPC chain lost a tenth of its blocks, as `experiments.ldpc.measure` finds it.
@pytest.mark.parametrize(
    ("mcs", "prbs", "decoded_db"),
    [(2, 2, -0.88), (3, 16, 0.48), (5, 1, 4.95), (10, 3, 9.07), (16, 10, 14.43), (27, 6, 25.18)],
)
def test_flat_channels_against_decoded_blocks(mcs, prbs, decoded_db):
    def excess(snr_db):
        return float(LINK.bler(mcs, np.full(51, 10 ** (snr_db / 10)), np.arange(51) < prbs)) - 0.1

    assert abs(optimize.brentq(excess, -10, 40, xtol=1e-3) - decoded_db) < 0.25


def test_the_bler_falls_smoothly_from_one_to_zero():
    snr = np.float32(np.append(0, np.geomspace(1e-3, 1e9, 2000)))[:, None, None] * np.ones(
        51, "float32"
    )
    for prbs in (1, 51):
        bler = np.asarray(LINK.bler(np.arange(28), snr, np.arange(51) < prbs))
        assert (
            (bler[0] > 0.999).all()
            and (bler[-1] < 1e-9).all()
            and (np.diff(bler, axis=0) < 1e-6).all()
        )
    snr = np.float32(np.linspace(3, 9, 51))
    with jax.enable_x64(True):
        slope = jax.grad(lambda x: LINK.bler(8, x * snr.astype(float)))(1.0)
        ahead, behind = (LINK.bler(8, x * snr.astype(float)) for x in (1 + 1e-6, 1 - 1e-6))
        assert slope < 0
        assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-4)


def test_unused_prbs_are_ignored_and_bad_ones_are_not():
    snr, used = np.full(51, 6.0), np.arange(51) < 4
    junk = np.where(used, snr, np.nan)
    assert LINK.bler(8, junk, used) == LINK.bler(8, snr, used) > 0
    assert LINK.bler(8, 5.0) == LINK.bler(8, np.full(51, 5.0)) > 0
    assert np.isnan(LINK.bler(8, junk, ~used)) and LINK.bler(-1, snr, used) == 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jo.CodedLink(276), "prbs"),
        (lambda: jo.CodedLink(mcs_table=4), "mcs_table"),
        (lambda: jo.CodedLink(symbols=1), "dmrs_per_prb"),
        (lambda: LINK.block_size(28, 1), "mcs"),
        (lambda: LINK.block_size(1, 52), "prbs"),
        (lambda: LINK.bler(1, np.ones(612)), "612 PRBs"),
    ],
)
def test_what_the_standard_lacks_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
