# A two-link arm under gravity that follows a joint trajectory: JointState in, Float64MultiArray torques out.
/**:
  ros__parameters:
    states:
      - "joint_states:position[shoulder]"
      - "joint_states:position[elbow]"
      - "joint_states:velocity[shoulder]"
      - "joint_states:velocity[elbow]"
    inputs: ["shoulder_torque=effort_controller/commands:data[0]", "elbow_torque=effort_controller/commands:data[1]"]
    state_type: sensor_msgs/JointState
    command_type: std_msgs/Float64MultiArray
    dt: 0.02
    u_min: [-6.0, -3.0]
    u_max: [6.0, 3.0]
    horizon: 12

/**/plant_simulator:
  ros__parameters:
    plant: arm
    wait_for_command: true

/**/data_collector:
  ros__parameters:
    samples: 1200
    episode_steps: 30
    reset_service: randomize
    home_service: reset

/**/deepc_controller:
  ros__parameters:
    q: [100.0, 100.0, 0.1, 0.1]
    r: 0.001
    wave_amplitude: [0.8, 0.6, 0.0, 0.0]  # the velocities follow from the positions
    wave_period: [5.0, 4.0, 5.0, 4.0]
