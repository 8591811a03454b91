<!-- A two-link arm in a vertical plane. Both angles are zero when it hangs straight down. -->
<mujoco model="two_link_arm">
  <option timestep="0.005" integrator="RK4" gravity="0 0 -9.81"/>
  <default>
    <joint axis="0 1 0" damping="0.2" armature="0.05"/>
    <geom type="capsule" size="0.02" fromto="0 0 0 0 0 -0.3" contype="0" conaffinity="0"/>
  </default>
  <worldbody>
    <body name="upper_arm" pos="0 0 1">
      <joint name="shoulder"/>
      <inertial pos="0 0 -0.15" mass="1.0" diaginertia="0.0075 0.0075 0.0002"/>
      <geom/>
      <body name="forearm" pos="0 0 -0.3">
        <joint name="elbow"/>
        <inertial pos="0 0 -0.15" mass="0.6" diaginertia="0.0045 0.0045 0.0002"/>
        <geom/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="shoulder"/>
    <motor joint="elbow"/>
  </actuator>
</mujoco>
