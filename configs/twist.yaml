# The twist representation with no refinement, given about as much time as the default run.
trainer:
  max_epochs: 36
model:
  representation: "twist"
  refinements: 0
