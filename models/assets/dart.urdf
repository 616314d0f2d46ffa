<?xml version="1.0"?>
<!-- A 22 g dart that points along +x. It is held at the origin, and its point is 55 mm ahead. -->
<robot name="dart">
  <material name="steel"><color rgba="0.25 0.27 0.30 1"/></material>
  <material name="coral"><color rgba="0.86 0.31 0.22 1"/></material>
  <link name="barrel">
    <inertial>
      <mass value="0.022"/>
      <inertia ixx="5e-6" iyy="5e-6" izz="5e-6" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual>
      <origin rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.0048" length="0.05"/></geometry>
      <material name="steel"/>
    </visual>
    <visual>
      <origin xyz="0.04 0 0" rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.0015" length="0.03"/></geometry>
      <material name="steel"/>
    </visual>
    <visual>
      <origin xyz="-0.05 0 0" rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.0026" length="0.05"/></geometry>
      <material name="steel"/>
    </visual>
  </link>
  <joint name="point" type="fixed">
    <parent link="barrel"/><child link="point"/><origin xyz="0.055 0 0"/>
  </joint>
  <link name="point">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
  </link>
  <joint name="flights" type="fixed">
    <parent link="barrel"/><child link="flights"/><origin xyz="-0.08 0 0"/>
  </joint>
  <link name="flights">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual>
      <origin rpy="0 0.7853982 0"/>
      <geometry><box size="0.026 0.0012 0.026"/></geometry>
      <material name="coral"/>
    </visual>
    <visual>
      <origin xyz="-0.009 0 0"/>
      <geometry><box size="0.018 0.0012 0.0368"/></geometry>
      <material name="coral"/>
    </visual>
    <visual>
      <origin rpy="0 0 0.7853982"/>
      <geometry><box size="0.026 0.026 0.0012"/></geometry>
      <material name="coral"/>
    </visual>
    <visual>
      <origin xyz="-0.009 0 0"/>
      <geometry><box size="0.018 0.0368 0.0012"/></geometry>
      <material name="coral"/>
    </visual>
  </link>
</robot>
