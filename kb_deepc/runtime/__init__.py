"""The decisions of the nodes, as plain classes that take the time as an argument and need no ROS."""
