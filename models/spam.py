"""A spam filter whose weights change what senders write (the paper's section 5.3).

Run it with `python -m models.spam`. It fetches Spambase (Hopkins, Reeber, Forman and Suermondt;
doi:10.24432/C53G6X) from OpenML, unless `--data` gives the path of `spambase.data`.
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np

import als_cvx as als

# How often a mail has the words remove, free, 000, hp, hpl, george and edu. The label is last.
FEATURES, COLUMNS = (6, 15, 22, 24, 25, 26, 45), 58
OPENML_ID = 44
RADIUS = {0.1: 10.0, 0.3: 3.3, 0.5: 2.0, 0.7: 1.4, 1.0: 1.0}  # by kappa; keeps features >= 0
MOST_INTERCEPT, RIDGE = 5.0, 0.001


def load(path: str | Path | None = None) -> np.ndarray:
    """One row a mail: seven features, and 1 for spam or 0. From `path`, or else from OpenML."""
    if path is None:
        from sklearn.datasets import fetch_openml

        try:
            found = fetch_openml(data_id=OPENML_ID, as_frame=False, parser="liac-arff")
        except OSError as error:
            raise OSError(
                f"Spambase could not be fetched from OpenML ({error}). Download spambase.data "
                "from https://doi.org/10.24432/C53G6X and give its path."
            ) from error
        table = np.column_stack([found.data, found.target.astype(float)])
    else:
        try:
            table = np.loadtxt(path, delimiter=",", ndmin=2)
        except ValueError as error:
            raise ValueError(
                f"{path} is not spambase.data, which is all numbers: {error}"
            ) from None
    if table.shape[1] != COLUMNS or not np.isin(table[:, -1], (0, 1)).all():
        raise ValueError(
            f"{path or 'The OpenML table'} is not Spambase, which has {COLUMNS} columns, the "
            f"last of them 0 or 1. It has {table.shape[1]}."
        )
    return table[:, [*FEATURES, -1]]


def build(mails: np.ndarray, kappa: float = 0.5) -> tuple[als.Problem, cp.Variable, cp.Variable]:
    """The problem, its weights and its intercept. `kappa` is one of the keys of `RADIUS`."""

    def inbox(weights: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Senders cut the words that the filter weighs against them, and add the others."""
        mail = mails[rng.integers(len(mails), size=len(weights))]
        return {"words": mail[:, :-1] * (1 - kappa * weights), "is_spam": mail[:, -1]}

    weights = cp.Variable(len(FEATURES), bounds=[-RADIUS[kappa], RADIUS[kappa]], name="weights")
    intercept = cp.Variable(bounds=[-MOST_INTERCEPT, MOST_INTERCEPT], name="intercept")
    source = als.Simulator(inbox, vectorized=True)
    words = als.Uncertain(len(FEATURES), depends_on=weights, source=source, name="words")
    is_spam = als.Uncertain(source=source, name="is_spam")

    score = weights @ words + intercept
    loss = als.E(cp.logistic(score) - is_spam * score) + RIDGE / 2 * cp.sum_squares(weights)
    return als.Problem(cp.Minimize(loss)), weights, intercept


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Trains a spam filter that senders react to.")
    parser.add_argument("--data", metavar="FILE", help="spambase.data (default: from OpenML)")
    parser.add_argument("--kappa", type=float, default=0.5, choices=RADIUS, help="their reaction")
    parser.add_argument("--budget", type=int, default=20000, help="draws to spend (default 20000)")
    options = parser.parse_args(arguments)
    try:
        mails = load(options.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    problem, weights, intercept = build(mails, options.kappa)
    problem.solve(budget=options.budget, seed=0)
    print(f"{'weights':12} {weights.value.round(2)}\n{'intercept':12} {intercept.value:.2f}")
    print(problem.result)


if __name__ == "__main__":
    main()
