# Images of a rendered box, or with --data.path your own. About four minutes on two cores.
trainer:
  max_epochs: 20
model:
  representation: "9d"
  learning_rate: 0.003
data:
  scene: box
  batch_size: 64
  batches_per_epoch: 300
  validation_size: 500
  test_size: 5000
