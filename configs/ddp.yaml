# Two processes, on GPUs if there are any, which share the default batch of 256.
trainer:
  strategy: ddp
  devices: 2
data:
  batch_size: 128
