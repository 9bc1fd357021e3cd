"""The Hydra config groups, installed as `smdp.conf`."""
