<?xml version="1.0"?>
<!-- de Leva (1996), scaled to a female body of 1.741 m and 73 kg. -->
<robot name="arm">
  <link name="torso"/>
  <joint name="shoulder" type="revolute">
    <parent link="torso"/>
    <child link="upper_arm"/>
    <origin xyz="0 0 0"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-2.6" upper="1.57" effort="70" velocity="1000"/>
  </joint>
  <link name="upper_arm">
    <inertial>
      <origin xyz="0.15883994936 0 0"/>
      <mass value="1.8615"/>
      <inertia ixx="0.00310717873574" iyy="0.00958935731082" izz="0.0109630753019" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0" rpy="0 1.5708 0"/><geometry><sphere radius="0.04215"/></geometry></visual>
    <visual><origin xyz="0.138 0 0" rpy="0 1.5708 0"/><geometry><cylinder radius="0.04215" length="0.2761"/></geometry></visual>
    <visual><origin xyz="0.2761 0 0" rpy="0 1.5708 0"/><geometry><sphere radius="0.04215"/></geometry></visual>
  </link>
  <joint name="elbow" type="revolute">
    <parent link="upper_arm"/>
    <child link="forearm"/>
    <origin xyz="0.276051354467 0 0"/>
    <axis xyz="0 -1 0"/>
    <limit lower="0" upper="2.62" effort="55" velocity="1000"/>
  </joint>
  <link name="forearm">
    <inertial>
      <origin xyz="0.120911065228 0 0"/>
      <mass value="1.0074"/>
      <inertia ixx="0.000626109890047" iyy="0.0046801643422" izz="0.00482698413534" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0" rpy="0 1.5708 0"/><geometry><sphere radius="0.03311"/></geometry></visual>
    <visual><origin xyz="0.1326 0 0" rpy="0 1.5708 0"/><geometry><cylinder radius="0.03311" length="0.2652"/></geometry></visual>
    <visual><origin xyz="0.2652 0 0" rpy="0 1.5708 0"/><geometry><sphere radius="0.03311"/></geometry></visual>
  </link>
  <joint name="wrist" type="revolute">
    <parent link="forearm"/>
    <child link="hand"/>
    <origin xyz="0.265214005764 0 0"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-1.4" upper="1.22" effort="12" velocity="1000"/>
  </joint>
  <link name="hand">
    <inertial>
      <origin xyz="0.0584988041499 0 0"/>
      <mass value="0.4088"/>
      <inertia ixx="0.000281053042186" iyy="0.000516190945361" izz="0.000706134968391" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0" rpy="0 1.5708 0"/><geometry><sphere radius="0.02408"/></geometry></visual>
    <visual><origin xyz="0.03913 0 0" rpy="0 1.5708 0"/><geometry><cylinder radius="0.02408" length="0.07827"/></geometry></visual>
    <visual><origin xyz="0.07827 0 0" rpy="0 1.5708 0"/><geometry><sphere radius="0.02408"/></geometry></visual>
  </link>
  <joint name="fingers" type="fixed">
    <parent link="hand"/>
    <child link="grip"/>
    <origin xyz="0.11 0 0"/>
  </joint>
  <link name="grip">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.022"/>
      <inertia ixx="5e-06" iyy="5e-06" izz="5e-06" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
</robot>
