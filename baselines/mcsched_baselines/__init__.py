"""Classical schedulers, and checks of the paper's conditions."""

from mcsched_baselines._catalogue import make_policy, policy_names
from mcsched_baselines._check import CheckReport, ConditionReport, check
from mcsched_baselines._two_stage import HybridPolicy

__all__ = ["CheckReport", "ConditionReport", "HybridPolicy", "check", "make_policy", "policy_names"]
