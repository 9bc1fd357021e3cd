# @package _global_
# Learned physics does not run forward, so there is no later pass to mirror.
finish:
  mirror: false
