"""How often the report finds a seeded oscillation, and how often it finds one in noise."""

from collections import Counter

import numpy as np
from scipy import signal

from softloop.report.oscillations import lasting_swings

SEEDS = 300
TIME = np.arange(3601.0)


def periods(values):
    return [swing.period for swing in lasting_swings(np.ones(len(TIME)), values, 1e-9)]


def resonance(white, damping):
    radius, angle = np.exp(-0.1 * damping), 0.1 * np.sqrt(1 - damping**2)
    return signal.lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], white)


def main():
    counts = Counter()
    for seed in range(1000, 1000 + SEEDS):
        random = np.random.default_rng(seed)
        period = np.exp(random.uniform(np.log(5), np.log(500)))
        phase = 2 * np.pi * TIME / period + seed
        wave = [np.sin(phase), signal.square(phase), signal.sawtooth(phase, 0.5)][seed % 3]
        white, walk = random.normal(size=len(TIME)), np.cumsum(random.normal(size=len(TIME)))
        found = periods(wave + white / 4 + walk / 100 + 5 * (TIME > 3400))
        counts["a wave, its period within 3 %"] += bool(found and abs(found[0] / period - 1) < 0.03)
        counts["white noise"] += bool(periods(white))
        counts["a random walk"] += bool(periods(walk))
        for damping in (0.4, 0.2, 0.1):
            counts[f"noise through a damping of {damping}"] += bool(
                periods(resonance(white, damping))
            )
    for case, count in counts.items():
        print(f"{count:4} of {SEEDS} reported: {case}")


if __name__ == "__main__":
    main()
