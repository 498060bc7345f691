# ruff: noqa
from floe_env.physics.plane.response import BOUNDARY, CLOSING, END_SLIP, GAP, GRIP, LIFT, LOAD, MEAN_SLIP, REBOUND, SLIP, textbook  # forward # fmt: skip
