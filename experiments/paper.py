"""The paper's figures and tables, then what it leaves out: `python -m experiments.paper`."""

import functools

import jax
import numpy as np

import jax_ofdma as jo
from evaluation.report import figure, print_table, save
from evaluation.timing import problems, race

from . import goodput, link

DRAWS = 5000
SNRS_DB = (5, 10, 15)


def power_functions() -> None:
    """Figures 1 and 2, and the Gamma approximation's error and speed."""
    canvas, (left, right) = figure(2)
    cnr, rows = np.linspace(0, 10, 1001), []
    for colour, error in enumerate((0.1, 0.5, 1.0)):
        exact, gamma = (
            np.asarray(jo.optimal_power(cnr, error, 1, method=m)) for m in ("exact", "gamma")
        )
        left.plot(cnr, exact, f"C{colour}", label=f"ρ = {error}")
        left.plot(cnr[::40], gamma[::40], f"C{colour}x")
        rows.append(
            [
                error,
                f"{abs(gamma - exact).max():.1e}",
                f"{((gamma - exact) ** 2).sum() / (exact**2).sum():.1e}",
            ]
        )
    left.plot(cnr, 1 - 1 / np.maximum(cnr, 1), "k--", label="water-filling")
    left.set(title="Fig. 1: power (17); × is (24)", xlabel="estimated CNR", ylabel="power")
    print_table(
        "Gamma approximation, γ0 = 1, CNR 0 to 10", ["ρ", "largest error", "normalised MSE"], rows
    )
    many = jax.numpy.linspace(0, 10, 100_000)
    times = race(
        {
            m: functools.partial(jo.optimal_power, many, 0.5, 1, method=m)
            for m in ("exact", "gamma")
        },
        3,
    )
    print(f"Speed-up of the Gamma approximation: {times['exact'] / times['gamma']:.1f}")

    cnr_db = np.linspace(0, 30, 200)
    for style, label, error in [
        ("C0", "ρ = 0.1", 0.1),
        ("C1", "ρ = 0.5", 0.5),
        ("C2", "ρ = 1.0", 1),
        ("k--", "MFI", 0),
    ]:
        power = 10 * np.log10(jo.required_power(10 ** (cnr_db / 10), error))
        right.plot(cnr_db, power[:, ::2], style, label=[label, None])
    right.set(
        title="Fig. 2: power (33), 4-QAM under 64-QAM",
        xlabel="estimated CNR (dB)",
        ylabel="power (dB)",
    )
    left.legend()
    right.legend()
    save(canvas, "power_functions")


def rate_regions() -> None:
    """Figures 3 and 4, and the sum rates at equal weights."""
    weights = [[w, 1 - w] for w in np.linspace(0, 1, 21).tolist()]
    results = jo.simulate(
        jo.Scenario(draws=DRAWS, sweep={"snr_db": SNRS_DB, "weights": weights})
    ).results
    canvas, panels = figure(2)
    labels = {
        "k-": "perfect CSI",
        "C0o-": "imperfect CSI, optimal",
        "C3x--": "estimate taken as true",
    }
    kinds = {
        "Fig. 3: continuous rates": ("mwf_perfect", "continuous", "mwf"),
        "Fig. 4: discrete rates, bits sent": ("mfi_perfect", "discrete", "mfi"),
    }
    for axes, (title, schemes) in zip(panels, kinds.items(), strict=True):
        for (style, label), scheme in zip(labels.items(), schemes, strict=True):
            rates = np.array([r["schemes"][scheme]["user_rate"]["mean"] for r in results]).reshape(
                3, -1, 2
            )
            axes.plot(*rates.T, style, markersize=3, linewidth=1, label=[label, None, None])
        axes.set(
            title=f"{title}\n5, 10 and 15 dB",
            xlabel="user 1 (bit/s/Hz)",
            ylabel="user 2 (bit/s/Hz)",
        )
    canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(canvas, "rate_regions")

    rows = []
    for result in results[10::21]:
        rate = {name: figures["rate"]["mean"] for name, figures in result["schemes"].items()}
        credited = 2 * result["schemes"]["discrete"]["objective"]["mean"]
        losses = [rate[name] / rate["mwf_perfect"] for name in ("continuous", "mwf")]
        losses += [x / rate["mfi_perfect"] for x in (rate["discrete"], credited, rate["mfi"])]
        rows.append([result["point"]["snr_db"], *(f"{1 - x:.2%}" for x in losses)])
    print_table(
        "Loss against perfect CSI",
        ["dB", "continuous", "MWF", "discrete, sent", "discrete, (34)", "MFI"],
        rows,
    )


def ber_and_error() -> None:
    """Figures 5 and 6."""
    scenario = jo.Scenario(schemes=["discrete", "mfi"], draws=40 * DRAWS, sweep={"snr_db": SNRS_DB})
    canvas, (left, right) = figure(2)
    index, rows = np.arange(-16, 17), []
    for colour, result in enumerate(jo.simulate(scenario).results):
        snr_db = result["point"]["snr_db"]
        ours, naive = (
            np.array(figures["subcarrier_ber"]["mean"]) * 1e3
            for figures in result["schemes"].values()
        )
        left.plot(index, ours, f"C{colour}", index, naive, f"C{colour}--")
        right.plot(index, jo.Channel(snr_db=snr_db).error_variance[0], label=f"{snr_db} dB")
        rows.append([snr_db, *(f"{x.min() - 1:+.1%} to {x.max() - 1:+.1%}" for x in (ours, naive))])
    left.set(
        title="Fig. 5: optimal (solid), MFI (dashed)",
        xlabel="subcarrier",
        ylabel="average BER × 1000",
    )
    right.set(title="Fig. 6: prediction error", xlabel="subcarrier", ylabel="variance")
    right.legend()
    save(canvas, "ber_and_error")
    print_table("BER per subcarrier against the target", ["dB", "optimal", "MFI"], rows)


def table_three() -> None:
    """Search steps and gaps, at equal and unequal weights."""
    schemes = ["continuous_paper", "continuous", "discrete_paper", "discrete", "discrete_exact"]
    for weights in ([0.5, 0.5], [0.3, 0.7]):
        scenario = jo.Scenario(
            schemes=schemes, weights=weights, draws=DRAWS, sweep={"snr_db": SNRS_DB}
        )
        results = [result["schemes"] for result in jo.simulate(scenario).results]
        rows = [
            [
                name,
                *(
                    f"{r[name]['iterations']['mean']:.1f}; {r[name]['gap']['mean']:.1e}"
                    for r in results
                ),
            ]
            for name in schemes
        ]
        print_table(f"Table III at weights {weights}: steps; gap", ["", *SNRS_DB], rows)


def table_one() -> None:
    """The exponents of M and K in the run time, fitted over a factor of 16 in each."""
    sizes, rows = [(4, 64), (64, 64), (4, 1024)], []
    for allocate in (jo.allocate_continuous, jo.allocate_discrete):
        calls = {
            size: functools.partial(allocate, *problems(100, *size), method="paper")
            for size in sizes
        }
        base, *others = race(calls, rounds=3).values()
        rows.append(
            [allocate.__name__, *(f"{np.log(time / base) / np.log(16):.2f}" for time in others)]
        )
    print_table(
        "Table I: growth of the published methods", ["", "exponent of M", "exponent of K"], rows
    )


if __name__ == "__main__":
    for part in (
        power_functions,
        rate_regions,
        ber_and_error,
        table_three,
        table_one,
        link.run,
        goodput.run,
    ):
        part()
