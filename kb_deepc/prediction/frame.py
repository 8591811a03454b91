"""The planar frame: poses (x, y, yaw) in the first three columns, seen from the present pose."""

import numpy as np

from kb_deepc.arrays import Array


def wrap(angle: Array) -> Array:
    """Return the same angle within [-pi, pi)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def unwrap(yaw: Array, start: Array) -> Array:
    """Return `yaw` (..., n) with no jump from `start` (..., 1) to its first entry, or along it."""
    return start + np.cumsum(wrap(np.diff(yaw, prepend=start)), axis=-1)


def to_local(states: Array, present: int) -> Array:
    """Express each window of `states` (..., n, nx) relative to its own row `present`."""
    pose = states[..., present : present + 1, :]
    cos, sin = np.cos(pose[..., 2]), np.sin(pose[..., 2])
    dx, dy = states[..., 0] - pose[..., 0], states[..., 1] - pose[..., 1]
    yaw = unwrap(states[..., 2], states[..., :1, 2])
    local = states.copy()
    local[..., 0], local[..., 1] = cos * dx + sin * dy, cos * dy - sin * dx
    local[..., 2] = yaw - yaw[..., present : present + 1]
    return local


def rotate(states: Array, yaw: Array) -> Array:
    """Turn the x and y columns of `states` (..., nx) by `yaw`."""
    cos, sin = np.cos(yaw), np.sin(yaw)
    turned = states.copy()
    turned[..., 0], turned[..., 1] = (
        cos * states[..., 0] - sin * states[..., 1],
        sin * states[..., 0] + cos * states[..., 1],
    )
    return turned


def to_world(local: Array, pose: Array) -> Array:
    """Undo `to_local` for `local` (..., n, nx), given the present states `pose` (..., 1, nx)."""
    states = rotate(local, pose[..., 2])
    states[..., :3] += pose[..., :3]
    return states
