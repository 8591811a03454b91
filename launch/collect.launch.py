"""Collect a dataset from your own plant, as config:=FILE describes it."""

from kb_deepc.ros.launching import robot
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return robot("data_collector")
