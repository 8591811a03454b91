# A two-link arm on position servos: JointState in, and JointTrajectory out, as for joint_trajectory_controller.
/**:
  ros__parameters:
    states:
      - "joint_states:position[shoulder]"
      - "joint_states:position[elbow]"
      - "joint_states:velocity[shoulder]"
      - "joint_states:velocity[elbow]"
    inputs:
      - "shoulder_command=joint_trajectory_controller/joint_trajectory:points[0].positions[shoulder]"
      - "elbow_command=joint_trajectory_controller/joint_trajectory:points[0].positions[elbow]"
    state_type: sensor_msgs/JointState
    command_type: trajectory_msgs/JointTrajectory
    dt: 0.02
    u_min: -2.5
    u_max: 2.5

/**/plant_simulator:
  ros__parameters:
    plant: servo_arm
    wait_for_command: true

/**/data_collector:
  ros__parameters:
    samples: 1200
    amplitude: 0.1
    hold: 5
    episode_steps: 60
    reset_service: randomize
    home_service: reset

/**/deepc_controller:
  ros__parameters:
    q: [1.0, 1.0, 0.0, 0.0]
    r: 0.01
    wave_amplitude: [0.4, 0.3, 0.0, 0.0]  # about the pose at which control begins
    wave_period: [5.0, 4.0, 5.0, 4.0]
