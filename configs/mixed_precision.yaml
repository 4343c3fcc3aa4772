# The MLPs run in bfloat16; poses stay in float32.
trainer:
  precision: bf16-mixed
