# What `torchlie-train fit` does with no arguments: a starting point to copy.
seed_everything: 0
trainer:
  accelerator: auto
  max_epochs: 12
model:
  representation: twist
  width: 256
  depth: 3
  refinements: 3
  test_refinements: 6
  learning_rate: 0.004
data:
  path: null
  batch_size: 256
  batches_per_epoch: 250
