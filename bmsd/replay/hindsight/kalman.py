"""A fixed-interval smoother for a count with drifting parameters.

    state = (soc, parameters);  soc += regressors · parameters + noise;  reading = soc + noise

The backward recursion is the one in Durbin and Koopman, Time Series Analysis by State Space
Methods, with their r and N. It inverts no matrix, and it also scores each step's noise.
"""

from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array


class Problem(NamedTuple):
    """But for the prior, each has a row for each step."""

    prior_mean: Array
    prior_variance: Array
    regressors: Array
    process_variance: Array
    """What each state gains in the step."""
    reading: Array
    reading_variance: Array


class Solution(NamedTuple):
    soc: Array
    soc_variance: Array
    score: Array
    """r: the slope of the log-likelihood in a jump of the SOC within the step."""
    information: Array
    """N: its curvature."""
    last_mean: Array
    last_covariance: Array

    def log_odds_of_jump(self, variance: Array) -> Array:
        """For each step alone: how much likelier the readings are with this more variance in it."""
        widened = 1 + variance * self.information
        return np.asarray((variance * self.score**2 / widened - np.log(widened)) / 2)


def solve(problem: Problem) -> Solution:
    count, size = problem.process_variance.shape
    mean, covariance = problem.prior_mean, np.diag(problem.prior_variance)
    transition = np.eye(size)
    predicted, innovation, spread = np.empty((3, count))
    with_soc = np.empty((count, size))
    for step in range(count):
        transition[0, 1:] = problem.regressors[step]
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T
        covariance.flat[:: size + 1] += problem.process_variance[step]
        predicted[step], with_soc[step] = mean[0], covariance[0]
        innovation[step] = problem.reading[step] - mean[0]
        spread[step] = covariance[0, 0] + problem.reading_variance[step]
        gain = with_soc[step] / spread[step]
        mean = mean + gain * innovation[step]
        covariance = covariance - gain[:, None] * with_soc[step]

    r, n, kept = np.zeros(size), np.zeros((size, size)), np.eye(size)
    soc, variance, score, information = np.empty((4, count))
    for step in reversed(range(count)):
        row = with_soc[step]
        kept[:, 0] = -row / spread[step]
        kept[0, 0] += 1
        r, n = r @ kept, kept.T @ n @ kept
        r[0] += innovation[step] / spread[step]
        n[0, 0] += 1 / spread[step]
        soc[step], variance[step] = predicted[step] + row @ r, row[0] - row @ n @ row
        score[step], information[step] = r[0], n[0, 0]
        transition[0, 1:] = problem.regressors[step]
        r, n = r @ transition, transition.T @ n @ transition
    variance, information = np.maximum(variance, 0.0), np.maximum(information, 0.0)
    return Solution(soc, variance, score, information, mean, covariance)
