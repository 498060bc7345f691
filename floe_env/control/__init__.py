"""Policies that calm the pack or cross it: training, scoring, saving and running them."""

from floe_env.control.experiment import control
from floe_env.control.playing import policy_frames
from floe_env.control.policy import Policy
from floe_env.control.report import ControlReport

__all__ = ["ControlReport", "Policy", "control", "policy_frames"]
