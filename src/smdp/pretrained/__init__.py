"""The models that `smdp.load("pretrained:NAME")` opens."""
