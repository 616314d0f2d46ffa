<?xml version="1.0"?>
<!-- A regulation board. The bull is at the origin and the face looks along -x. Each ring is a disc of its
     outer radius, a hair in front of the next. -->
<robot name="board">
  <material name="black"><color rgba="0.13 0.14 0.15 1"/></material>
  <material name="cream"><color rgba="0.94 0.89 0.77 1"/></material>
  <material name="red"><color rgba="0.78 0.24 0.21 1"/></material>
  <material name="green"><color rgba="0.18 0.52 0.38 1"/></material>
  <link name="surround">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual>
      <origin xyz="0.0193 0 0" rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.2255" length="0.038"/></geometry>
      <material name="black"/>
    </visual>
  </link>
  <joint name="double" type="fixed"><parent link="surround"/><child link="double"/></joint>
  <link name="double">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual>
      <origin xyz="0.00075 0 0" rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.17" length="0.001"/></geometry>
      <material name="red"/>
    </visual>
  </link>
  <joint name="outer_single" type="fixed"><parent link="surround"/><child link="outer_single"/></joint>
  <link name="outer_single">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual>
      <origin xyz="0.0007 0 0" rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.162" length="0.001"/></geometry>
      <material name="cream"/>
    </visual>
  </link>
  <joint name="treble" type="fixed"><parent link="surround"/><child link="treble"/></joint>
  <link name="treble">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual>
      <origin xyz="0.00065 0 0" rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.107" length="0.001"/></geometry>
      <material name="red"/>
    </visual>
  </link>
  <joint name="inner_single" type="fixed"><parent link="surround"/><child link="inner_single"/></joint>
  <link name="inner_single">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual>
      <origin xyz="0.0006 0 0" rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.099" length="0.001"/></geometry>
      <material name="cream"/>
    </visual>
  </link>
  <joint name="outer_bull" type="fixed"><parent link="surround"/><child link="outer_bull"/></joint>
  <link name="outer_bull">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual>
      <origin xyz="0.00055 0 0" rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.0159" length="0.001"/></geometry>
      <material name="green"/>
    </visual>
  </link>
  <joint name="bull" type="fixed"><parent link="surround"/><child link="bull"/></joint>
  <link name="bull">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual>
      <origin xyz="0.0005 0 0" rpy="0 1.5707963 0"/>
      <geometry><cylinder radius="0.00635" length="0.001"/></geometry>
      <material name="red"/>
    </visual>
  </link>
</robot>
