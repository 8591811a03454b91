# A wheeled robot that follows a figure of eight: Odometry in, TwistStamped out.
/**:
  ros__parameters:
    states: ["odom:pose.pose.position.x", "odom:pose.pose.position.y", "odom:yaw"]
    inputs: ["v=cmd_vel:linear.x", "w=cmd_vel:angular.z"]
    state_type: nav_msgs/Odometry
    command_type: geometry_msgs/TwistStamped
    command_frame: base_link
    dt: 0.02
    u_min: [-1.0, -2.0]
    u_max: [1.0, 2.0]
    frame: planar
    horizon: 20

/**/plant_simulator:
  ros__parameters:
    plant: unicycle
    state_frame: odom
    wait_for_command: true

/**/data_collector:
  ros__parameters:
    samples: 1200
    hold: 3
    episode_steps: 100
    reset_service: randomize
    home_service: reset

/**/deepc_controller:
  ros__parameters:
    q: [100.0, 100.0, 1.0]
    r: 0.01
    wave_amplitude: [1.5, 0.6, 0.0]
    wave_period: [20.0, 10.0, 20.0]
