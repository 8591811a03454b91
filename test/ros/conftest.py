"""Fixtures for tests that run the nodes as real processes, each on a ROS domain of its own."""

import importlib.util
import os

import pytest


def pytest_pycollect_makemodule(module_path, parent):
    """Without rclpy, these modules cannot even be imported."""
    return None if importlib.util.find_spec("rclpy") else _WithoutRos.from_parent(parent, path=module_path)


class _WithoutRos(pytest.Module):
    def collect(self):
        if os.environ.get("KB_DEEPC_REQUIRE_ROS"):
            pytest.fail("rclpy is not installed, and KB_DEEPC_REQUIRE_ROS is set", pytrace=False)
        pytest.skip("rclpy is not installed")


@pytest.fixture
def bench(tmp_path):
    from ros.bench import Bench

    with Bench(tmp_path) as bench:
        yield bench
