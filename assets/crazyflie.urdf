<?xml version="1.0"?>
<!-- A Crazyflie 2.x as one rigid body: x forward, z up. The collision hull holds the rotor tips. -->
<robot name="crazyflie">
  <material name="frame"><color rgba="0.15 0.15 0.18 1"/></material>
  <material name="rotor"><color rgba="0.2 0.45 0.9 1"/></material>
  <link name="body">
    <inertial>
      <mass value="0.027"/>
      <inertia ixx="1.4e-5" iyy="1.4e-5" izz="2.17e-5" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision>
      <geometry><sphere radius="0.063"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0 0.003" rpy="0 0 0"/>
      <geometry><box size="0.032 0.022 0.012"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0.785398"/>
      <geometry><box size="0.082 0.006 0.003"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 -0.785398"/>
      <geometry><box size="0.082 0.006 0.003"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <origin xyz="0.028 0.028 0.002" rpy="0 0 0"/>
      <geometry><cylinder radius="0.004" length="0.022"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <origin xyz="0.028 0.028 0.013" rpy="0 0 0"/>
      <geometry><cylinder radius="0.0231" length="0.001"/></geometry>
      <material name="rotor"/>
    </visual>
    <visual>
      <origin xyz="-0.028 0.028 0.002" rpy="0 0 0"/>
      <geometry><cylinder radius="0.004" length="0.022"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <origin xyz="-0.028 0.028 0.013" rpy="0 0 0"/>
      <geometry><cylinder radius="0.0231" length="0.001"/></geometry>
      <material name="rotor"/>
    </visual>
    <visual>
      <origin xyz="-0.028 -0.028 0.002" rpy="0 0 0"/>
      <geometry><cylinder radius="0.004" length="0.022"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <origin xyz="-0.028 -0.028 0.013" rpy="0 0 0"/>
      <geometry><cylinder radius="0.0231" length="0.001"/></geometry>
      <material name="rotor"/>
    </visual>
    <visual>
      <origin xyz="0.028 -0.028 0.002" rpy="0 0 0"/>
      <geometry><cylinder radius="0.004" length="0.022"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <origin xyz="0.028 -0.028 0.013" rpy="0 0 0"/>
      <geometry><cylinder radius="0.0231" length="0.001"/></geometry>
      <material name="rotor"/>
    </visual>
  </link>
</robot>
