"""Other ways to a start state, one a file. `smdp.evaluate` offers each file's METHODS by name."""
