"""robust_mean as an aggregator of gradients and embeddings. Run it to print the table."""

import warnings
from functools import cache
from importlib.util import find_spec

import markdown_table
import numpy as np
from accuracy_mean import geometric_median
from scipy.special import ndtri, softmax
from scipy.stats import trim_mean

import rbl

SEEDS = range(5)
HIDDEN, BATCH = 128, 32


@cache
def digits():
    """Alpaydin and Kaynak's handwritten digits, as scikit-learn ships them."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return images / 16, labels


def network_gradients(n, rng, concentration=None):
    """Return n clients' gradients of a two-layer network, and the gradient on all of the data.

    With a `concentration`, each client draws its own shares of the ten digits from a Dirichlet law.
    """
    images, labels = digits()
    first = rng.normal(size=(64, HIDDEN)) / 8
    second = rng.normal(size=(HIDDEN, 10)) / HIDDEN**0.5

    def gradient(rows):
        hidden = np.maximum(images[rows] @ first, 0)
        errors = (softmax(hidden @ second, axis=1) - np.eye(10)[labels[rows]]) / len(rows)
        back = errors @ second.T * (hidden > 0)
        return np.concatenate([(images[rows].T @ back).ravel(), (hidden.T @ errors).ravel()])

    def batch():
        chances = rng.dirichlet([concentration] * 10)[labels] if concentration else labels * 0 + 1
        return rng.choice(len(labels), BATCH, p=chances / chances.sum())

    return np.array([gradient(batch()) for _ in range(n)]), gradient(np.arange(len(labels)))


def independent(n, d, rng):
    mean = rng.normal(size=d)
    return mean + rng.normal(size=(n, d)), mean


def embeddings(n, d, rng, rank=20, noise=0.1):
    """Rows near a subspace whose k-th variance falls as 1 / k. Columns have variance about 1."""
    variances = 1 / np.arange(1, rank + 1)
    factors = rng.normal(size=(rank, d)) * np.sqrt(variances / variances.sum())[:, None]
    mean = rng.normal(size=d)
    return mean + rng.normal(size=(n, rank)) @ factors + noise * rng.normal(size=(n, d)), mean


LAWS = {  # the honest rows with their true mean, and the share of false ones
    "independent": (lambda rng: independent(50, 10_000, rng), 0.2),
    "network": (lambda rng: network_gradients(50, rng), 0.2),
    "network, unlike clients": (lambda rng: network_gradients(50, rng, 1.0), 0.2),
    "rank 20 and noise": (lambda rng: embeddings(400, 768, rng), 0.1),
    "variances 1/k": (lambda rng: embeddings(400, 768, rng, 768, 0), 0.1),
}
ATTACKS = (
    "none",
    "sign flip",
    "a little is enough",
    "a little, z = 1.5",
    "inner product, 0.1",
    "inner product, 10",
    "cluster",
    "shifted rows",
)


def false_rows(attack, own, honest, rng):
    """Return what clients send in place of their `own` rows, knowing the honest ones."""
    mean, deviations, m = honest.mean(axis=0), honest.std(axis=0), len(own)
    n = m + len(honest)
    z = ndtri((n - (n // 2 + 1 - m)) / n)  # the most that still wins over a majority's median
    away = deviations * rng.normal(size=len(mean))  # as long as an honest row's own deviation
    return {
        "sign flip": -own,
        "a little is enough": mean - z * deviations,
        "a little, z = 1.5": mean - 1.5 * deviations,
        "inner product, 0.1": -0.1 * mean,
        "inner product, 10": -10 * mean,
        "cluster": mean + away + 0.1 * deviations * rng.normal(size=own.shape),
        "shifted rows": own + away,
    }[attack]


def data(law, attack, seed):
    """Return the rows, the count of false ones at their head, the bound on them, and the truth."""
    draw, share = LAWS[law]
    rng = np.random.default_rng(seed)
    X, truth = draw(rng)
    m = 0 if attack == "none" else round(share * len(X))
    if m:
        X[:m] = false_rows(attack, X[:m], X[m:], rng)
    return X, m, share, truth


def krum(X, share):
    """Return the rows by rising sum of squared distances to their n - f - 2 nearest others."""
    gram = X @ X.T
    squares = np.sort(gram.diagonal() + gram.diagonal()[:, None] - 2 * gram, axis=1)
    return X[np.argsort(squares[:, : len(X) - round(share * len(X)) - 1].sum(axis=1))]


def error_ratios(law, attack):
    """Return each estimate's median error, relative to the mean of the honest rows alone."""
    ratios = {}
    for seed in SEEDS:
        X, m, share, truth = data(law, attack, seed)
        ranked = krum(X, share)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an estimate that warns is scored all the same
            ours = rbl.robust_mean(X, contamination=share, rng=seed).mean
        estimates = {
            "robust_mean": ours,
            "mean": X.mean(axis=0),
            "median": np.median(X, axis=0),
            "trimmed mean": trim_mean(X, share),
            "geometric median": geometric_median(X),
            "Krum": ranked[0],
            "Multi-Krum": ranked[: len(X) - round(share * len(X))].mean(axis=0),
        }
        reference = np.linalg.norm(X[m:].mean(axis=0) - truth)
        for name, estimate in estimates.items():
            ratios.setdefault(name, []).append(np.linalg.norm(estimate - truth) / reference)
    return {name: float(np.median(values)) for name, values in ratios.items()}


def table():
    """Return the comparison as Markdown."""
    laws = [law for law in LAWS if find_spec("sklearn") or not law.startswith("network")]
    rows = []
    for law in laws:
        n, d = data(law, "none", 0)[0].shape
        for attack in ATTACKS:
            ratios = error_ratios(law, attack)
            cells = [f"{ratio:.2f}" for ratio in ratios.values()]
            rows.append([f"{law}, {n} x {d:,}", attack, *cells])
    note = (
        "Each cell is the L2 error over that of the mean of the honest rows alone, as a median of "
        f"{len(SEEDS)} seeds. Of 50 rows 10 are false, and of 400 rows 40; every method is told "
        f'so. "Network" rows are gradients of a two-layer network on batches of {BATCH} of the '
        "Alpaydin and Kaynak digits. With m and s the honest columns' means and deviations, "
        '"a little is enough" sends m - z s with the z that a majority still supports, and "inner '
        "product, e\" sends -e m. A cluster or a shift is as long as an honest row's deviation."
    )
    return f"{markdown_table.table(['honest rows', 'attack', *ratios], rows, 2)}\n\n{note}"


if __name__ == "__main__":
    print(table())
