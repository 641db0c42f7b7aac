import numpy as np
import pytest
from scipy.stats import multivariate_normal

from bmsd.replay.hindsight.kalman import Problem, solve

COUNT, SIZE = 9, 3


def joint(problem):
    """The mean and covariance of all the SOCs at once, with no recursion of a filter."""
    variances = np.append(problem.prior_variance, problem.process_variance)
    mixing, rows = np.eye(SIZE, len(variances)), []
    for step, regressors in enumerate(problem.regressors):
        mixing[0] += regressors @ mixing[1:]
        mixing += np.eye(SIZE, len(variances), SIZE * (step + 1))
        rows.append(mixing[0].copy())
    rows = np.array(rows)
    return rows[:, :SIZE] @ problem.prior_mean, (rows * variances) @ rows.T


def log_likelihood(problem):
    mean, covariance = joint(problem)
    spread = covariance + np.diag(problem.reading_variance)
    return multivariate_normal(mean, spread).logpdf(problem.reading)


@pytest.mark.parametrize("seed", range(5))
def test_it_equals_the_joint_gaussian(seed):
    rng = np.random.default_rng(seed)
    shapes = SIZE, SIZE, (COUNT, SIZE - 1), (COUNT, SIZE), COUNT, COUNT
    problem = Problem(*(rng.uniform(0.05, 1, shape) for shape in shapes))
    mean, covariance = joint(problem)
    gain = covariance @ np.linalg.inv(covariance + np.diag(problem.reading_variance))
    solution = solve(problem)
    assert solution.soc == pytest.approx(mean + gain @ (problem.reading - mean))
    assert solution.soc_variance == pytest.approx(np.diag(covariance - gain @ covariance))

    jumpy = problem._replace(process_variance=problem.process_variance.copy())
    jumpy.process_variance[4, 0] += 0.7
    expected = log_likelihood(jumpy) - log_likelihood(problem)
    assert solution.log_odds_of_jump(np.full(COUNT, 0.7))[4] == pytest.approx(expected)
