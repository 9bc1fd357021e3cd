"""Training with Lightning: objectives, schedules, callbacks and the DataModule."""
