# A few seconds, to see that everything works. Do not judge accuracy by it.
trainer:
  max_epochs: 3
model:
  width: 96
data:
  batch_size: 128
  batches_per_epoch: 80
  validation_size: 500
  test_size: 1000
