"""The networks and encoders that the tasks share."""
