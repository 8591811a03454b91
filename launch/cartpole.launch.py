"""Simulate a cart-pole, shake it, and let it practise until the pole swings up and stays."""

from kb_deepc.ros.launching import simulated_plant
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return simulated_plant("cartpole")
