# The 9d representation with no refinement, given about as much time as the default run.
trainer:
  max_epochs: 36
model:
  representation: "9d"
  refinements: 0
