# Images of a rendered box, or with --data.path your own. About four minutes on two cores.
trainer:
  max_epochs: 18
model:
  representation: "9d"
  depth: 2
  refinements: 4
  test_refinements: 10
  learning_rate: 0.0015
data:
  scene: box
  batch_size: 64
  batches_per_epoch: 300
  validation_size: 500
  test_size: 5000
