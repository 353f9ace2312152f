"""The error of robust_regression beside Huber's and Tukey's. Run it to print the table."""

import warnings
from importlib.util import find_spec

import markdown_table
import numpy as np
import workloads

import rbl

SEEDS = range(100, 107)
CASES = [
    ("normal", "none"),
    ("normal", "set to 50"),
    ("normal", "times -1000"),
    ("normal", "set to 50 at large x"),
    ("normal", "raised by 3"),
    ("normal", "raised by 1.5"),
    ("t, 3 degrees", "none"),
    ("exponential", "none"),
    ("2% events", "none"),
    ("2% events", "set to 50"),
]


def least_squares(A, y):
    return np.linalg.lstsq(A, y, rcond=None)[0]


def huber(A, y):
    from sklearn.linear_model import HuberRegressor

    return HuberRegressor(fit_intercept=False, max_iter=1000).fit(A, y).coef_


def tukey(A, y, start):
    from statsmodels.robust.norms import TukeyBiweight
    from statsmodels.robust.robust_linear_model import RLM

    return RLM(y, A, M=TukeyBiweight()).fit(start_params=start, conv="coefs", tol=1e-4).params


def coverage(n, noise, attack, runs=300):
    """Return the share of the coefficients that lie within 1.96 standard errors of the truth."""
    covered = []
    for seed in range(runs):
        A, y, coef, _ = workloads.regression(n, attack, seed=seed, noise=noise, d=4)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = rbl.robust_regression(A, y, rng=0)
        covered.append(np.abs(fit.coef - coef) < 1.96 * fit.stderr)
    return np.mean(covered)


def intervals():
    sizes, cases = [20, 50, 500, 5000], [*CASES[:2], CASES[4], *CASES[6:8]]
    rows = [[*case, *(f"{coverage(n, *case):.1%}" for n in sizes)] for case in cases]
    headings = ["noise", "10% of responses", *(f"n={n:,}" for n in sizes)]
    note = "How often `coef` is within 1.96 `stderr` of the truth, at d=4, over 300 seeds."
    return f"{markdown_table.table(headings, rows, 2)}\n\n{note}"


def table():
    """Return the comparison as Markdown."""
    methods = {
        "rbl": lambda A, y: rbl.robust_regression(A, y, rng=0).coef,
        "rbl, `noise_scale=1`": lambda A, y: rbl.robust_regression(A, y, noise_scale=1, rng=0).coef,
        "least squares": least_squares,
    }
    fits = {}
    peers = {
        "HuberRegressor": (huber, "sklearn"),
        # Its loss is not convex, so it gets Huber's fit as a start.
        "Tukey RLM": (lambda A, y: tukey(A, y, fits.get("HuberRegressor")), "statsmodels"),
    }
    methods |= {name: method for name, (method, package) in peers.items() if find_spec(package)}
    rows = []
    for noise, attack in CASES:
        ratios = []
        for seed in SEEDS:
            A, y, coef, bad = workloads.regression(100_000, attack, seed=seed, noise=noise)
            reference = np.linalg.norm(least_squares(A[~bad], y[~bad]) - coef)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an estimate that warns is scored all the same
                for name, method in methods.items():
                    fits[name] = method(A, y)
            ratios.append([np.linalg.norm(fit - coef) / reference for fit in fits.values()])
        rows.append([noise, attack, *(f"{ratio:,.2f}" for ratio in np.median(ratios, axis=0))])
    note = (
        "n=100,000 and d=20 with an intercept. Each cell is the L2 error of all coefficients over "
        f"that of least squares on the clean rows alone, as a median of {len(SEEDS)} seeds."
    )
    note += "".join(f" {name} is not installed." for name in peers if name not in methods)
    errors = markdown_table.table(["noise", "10% of responses", *methods], rows, 2)
    return f"{errors}\n\n{note}\n\n{intervals()}"


if __name__ == "__main__":
    print(table())
