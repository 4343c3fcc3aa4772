# Localise photographs in the capture that --data.path names, by scene coordinates and RANSAC.
trainer:
  max_epochs: 7
model:
  width: 256
  depth: 3
  learning_rate: 0.003
data:
  task: scene_coordinates
  image_size: 256
  batch_size: 6
  batches_per_epoch: 500
