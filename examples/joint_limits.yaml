# The limits that libfranka's rate_limiting.h gives for a Panda, in MoveIt's format. The speeds are
# the data sheet's, less the margin that libfranka keeps for lost packets.
joint_limits:
  panda_joint1:
    has_velocity_limits: true
    max_velocity: 2.129
    has_acceleration_limits: true
    max_acceleration: 15.0
    has_jerk_limits: true
    max_jerk: 7500.0
  panda_joint2:
    has_velocity_limits: true
    max_velocity: 2.1515
    has_acceleration_limits: true
    max_acceleration: 7.5
    has_jerk_limits: true
    max_jerk: 3750.0
  panda_joint3:
    has_velocity_limits: true
    max_velocity: 2.144
    has_acceleration_limits: true
    max_acceleration: 10.0
    has_jerk_limits: true
    max_jerk: 5000.0
  panda_joint4:
    has_velocity_limits: true
    max_velocity: 2.1365
    has_acceleration_limits: true
    max_acceleration: 12.5
    has_jerk_limits: true
    max_jerk: 6250.0
  panda_joint5:
    has_velocity_limits: true
    max_velocity: 2.564
    has_acceleration_limits: true
    max_acceleration: 15.0
    has_jerk_limits: true
    max_jerk: 7500.0
  panda_joint6:
    has_velocity_limits: true
    max_velocity: 2.549
    has_acceleration_limits: true
    max_acceleration: 20.0
    has_jerk_limits: true
    max_jerk: 10000.0
  panda_joint7:
    has_velocity_limits: true
    max_velocity: 2.549
    has_acceleration_limits: true
    max_acceleration: 20.0
    has_jerk_limits: true
    max_jerk: 10000.0
