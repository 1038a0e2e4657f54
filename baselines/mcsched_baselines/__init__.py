"""Classical schedulers, and checks of the paper's conditions."""

from mcsched_baselines._catalogue import make_policy, policy_names

__all__ = ["make_policy", "policy_names"]
