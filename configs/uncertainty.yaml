# Also predict a full covariance, and report how many test poses its 90% region holds.
model:
  uncertainty: true
