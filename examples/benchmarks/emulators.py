"""Emulators on three published problems that have no formula: spot welds, the Al-5083 flyer
plates, and the quenching of jets.
"""

import warnings

import numpy as np
from harness import hardware, options, outside_data, timed
from weld_quadrature import BAND, BOUNDS, INPUTS, mass_in_band

import torchko


def spotweld(device, seeds):
    runs = outside_data("spotweld/simulator_with_missing.csv")
    field = outside_data("spotweld/field.csv")
    emulator = torchko.emulate(runs[INPUTS], runs[["tuning"]], runs.diameter, device=device)
    masses = []
    for seed in range(seeds):
        post = torchko.sample_posterior(
            emulator,
            field[INPUTS],
            field.diameter,
            bounds={"tuning": BOUNDS},
            seed=seed,
            device=device,
        )
        masses.append(((post.theta > BAND[0]) & (post.theta < BAND[1])).double().mean().item())
    print(f"{post}\nnoise precision {post.noise_std.median() ** -2:.2f}")
    print(
        f"mass in 1.5 to 4.5: {np.mean(masses):.4f} over {seeds} seeds "
        f"({min(masses):.3f} to {max(masses):.3f}), "
        f"and {mass_in_band(emulator, field, device=device):.4f} by quadrature"
    )
    print(
        "published (Palomo, Paulo and Garcia-Donato, 2015): about 3.2, mostly 1.5 to 4.5; "
        "precision about 5\n"
    )


def al5083(device, count):
    runs, field = outside_data("al5083/simulator.csv"), outside_data("al5083/field.csv")
    theta, y = runs.drop(columns=field.columns), runs[field.columns]

    data = {"x": None, "y": field, "noise_std": np.sqrt(0.01 * field), "device": device}

    def calibrate():
        emulator = torchko.emulate(None, theta, y, device=device)
        return emulator, torchko.calibrate(emulator, **data)

    seconds, (whole, fit) = timed(calibrate, 1)
    print(f"{fit}\nemulated and calibrated in {seconds:.0f} s")
    seconds, post = timed(lambda: torchko.sample_posterior(whole, **data, method="ls"), 1)
    print(f"{post}\nsampled in {seconds:.0f} s")
    emulator = torchko.emulate(None, theta[:-count], y[:-count], device=device)
    errors = y[-count:] - np.array(
        [emulator(None, row)[0].tolist() for row in theta[-count:].to_numpy()]
    )
    rms = np.sqrt((errors**2).mean())
    share = rms / y.std()
    print(
        f"{count} held-out runs: error {rms.min():.2f} to {rms.max():.2f} m/s,"
        f" {share.min():.1%} to {share.max():.1%} of each output's spread"
    )


def jets(device):
    """How often the intervals hold the truth, if 14 runs with noise stand for the measurements."""
    runs, field = outside_data("jetscape/simulator.csv"), outside_data("jetscape/field.csv")
    theta, y = runs.iloc[:, :5], runs.iloc[:, 5:]
    emulator = torchko.emulate(None, theta[:56], y[:56], device=device)
    std = np.hypot(field.statistical, field.systematic).to_numpy()[None]
    bounds = [(0, 1.5), (0, 1), (0, 20), (0, 20), (1, 4)]
    rng, held = np.random.default_rng(0), 0
    for truth, values in zip(theta[56:].to_numpy(), y[56:].to_numpy()):
        measured = rng.normal(values, std)
        fit = torchko.calibrate(emulator, None, measured, bounds=bounds, noise_std=std, method="ls")
        low, high = fit.interval().cpu().numpy().T
        held += int(((low <= truth) & (truth <= high)).sum())
    print(f"jets: the 95% intervals hold {held} of 70 truths")
    return held


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    print(hardware(arguments.device))
    warnings.simplefilter("ignore", torchko.CalibrationWarning)  # the summaries show them
    spotweld(arguments.device, 1 if arguments.quick else 12)
    if not arguments.quick:
        jets(arguments.device)
        al5083(arguments.device, 100)
