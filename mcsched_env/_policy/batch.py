"""A policy from a function of a batch of observations."""

from mcsched_env._policy.base import Policy


class BatchPolicy(Policy):
    """Under construction."""
