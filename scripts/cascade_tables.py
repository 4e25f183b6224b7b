"""Reproduces the cascade tables of Vassnes (2024) and compares them with the printed figures.

The tables come from the thesis's program listing, which differs from its text, and so from
`softloop tune-cascade`, in three ways: the baseline is always tuned with tau_c2 = 1, Table 4
leaves the lag out of the outer gain, and the stability of the family is not checked.
Exits with 1 if a time constant is off by more than 1 % or a cost by more than 0.3 %.
"""

import itertools
import sys
from typing import NamedTuple

from controller.transfer_function import TransferFunction
from softloop.formatting import format_table
from softloop.tuning.cascade import STEPS, TV_WEIGHT
from softloop.tuning.cascade_experiment import PI, Experiment, Mismatch
from softloop.tuning.cascade_search import CascadeSearch

# k1, k2, theta1, theta2
CASES = {1: (1, 1, 1, 0), 2: (2, 1, 1, 0), 4: (1, 1, 2, 0), 7: (1, 1, 3, 2)}

# (table, case): tau_c1, J
PUBLISHED = {
    (2, 1): (5.479, 3.532),
    (2, 2): (5.455, 3.664),
    (2, 4): (8.418, 3.506),
    (2, 7): (18.731, 4.476),
    (3, 1): (8.100, 5.342),
    (3, 2): (8.008, 5.566),
    (3, 4): (11.112, 4.678),
    (3, 7): (18.542, 6.384),
    (4, 1): (2.867, 2.719),
    (4, 2): (3.073, 2.656),
    (4, 4): (4.672, 2.658),
    (4, 7): (10.172, 3.072),
}


class Row(NamedTuple):
    tau_c1: float
    cost: float
    all_stable: bool


def listing_search(table: int, case: int) -> CascadeSearch:
    k1, k2, theta1, theta2 = CASES[case]
    inner = TransferFunction([k2], [1, 1], theta2)
    outer = TransferFunction([k1], [1, 1 if table == 4 else 0], theta1)
    experiment = Experiment(inner, outer, STEPS)

    def inner_pi(tau_c2: float) -> PI:
        return 1 / (k2 * (tau_c2 + theta2)), 1.0

    def outer_pi(tau_c1: float, tau_c2: float = max(1, theta2)) -> PI:
        span = tau_c1 + theta1 + theta2 + tau_c2 / 2
        return 1 / (k1 * span), min(1.5, 4 * span) if table == 4 else 4 * span

    members = itertools.product(
        (0.5, 1, 2),
        (0.1 if table == 3 else 0.25, 1, 2),
        (theta1, 2 * theta1),
        (theta2, max(1.25 * theta2, 0.5)),
    )
    family = [Mismatch(*member) for member in members]
    baseline = experiment.run([experiment.nominal], inner_pi(1), outer_pi(theta1 + theta2 + 0.5, 1))
    return CascadeSearch(
        experiment, family, inner_pi(max(1, theta2)), outer_pi, baseline[:, 0], TV_WEIGHT
    )


def reproduce(table: int, case: int) -> Row:
    search = listing_search(table, case)
    # In two halves, because Table 3 case 7 has two minima of nearly the same depth.
    tau_c1 = min(search.minimum(1.0, 22.0), search.minimum(22.0, 60.0), key=search.cost)
    return Row(tau_c1, search.cost(tau_c1), search.is_stable(tau_c1))


def main() -> int:
    rows: list[list[object]] = [
        ["table", "case", "tau_c1", "printed", "off %", "J", "printed", "off %", "all stable"]
    ]
    agrees = True
    for (table, case), (tau_c1, cost) in PUBLISHED.items():
        row = reproduce(table, case)
        time_off, cost_off = 100 * (row.tau_c1 / tau_c1 - 1), 100 * (row.cost / cost - 1)
        agrees &= abs(time_off) <= 1 and abs(cost_off) <= 0.3
        figures = [row.tau_c1, tau_c1, f"{time_off:+.2f}", row.cost, cost, f"{cost_off:+.3f}"]
        rows.append([table, case, *figures, "yes" if row.all_stable else "NO"])
    print(format_table(rows))
    print("All within tolerance." if agrees else "Some are out of tolerance.")
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main())
