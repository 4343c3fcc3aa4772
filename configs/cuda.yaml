# Insist on a GPU, and give it larger batches.
trainer:
  accelerator: cuda
data:
  batch_size: 2048
