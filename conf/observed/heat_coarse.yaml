# @package _global_
defaults:
  - heat_sensors
