"""The main calls on a device: checked, timed and profiled, within a time limit."""
