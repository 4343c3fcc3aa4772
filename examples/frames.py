"""Chain homogeneous frames, then follow exp(tS) from the identity to a rotation."""

import math

import torch

from torchlie import SE3, SO3

torch.set_printoptions(precision=3, sci_mode=False)

# a_T_b takes coordinates in frame b to frame a, so the inner names of a product must match.
quarter_turn = torch.tensor([0.0, 0.0, math.pi / 2])
a_T_b = SE3.from_rotation_translation(SO3.exp(quarter_turn), torch.tensor([1.0, 0.0, 0.0]))
b_T_c = SE3.from_rotation_translation(SO3.identity(), torch.tensor([2.0, 0.0, 0.5]))
a_T_c = SE3.compose(a_T_b, b_T_c)
print(f"a_T_c = a_T_b b_T_c =\n{a_T_c}")

point_in_c = torch.tensor([1.0, 0.0, 0.0])
point_in_a = SE3.act(a_T_c, point_in_c)
torch.testing.assert_close(point_in_a, SE3.act(a_T_b, SE3.act(b_T_c, point_in_c)))
print(f"{point_in_c} in frame c is {point_in_a} in frame a")

# For a skew matrix S, exp(tS) turns at a steady rate and is a rotation all the way.
S = SO3.hat(quarter_turn)
times = torch.linspace(0, 1, 5)
path = SO3.exp(times[:, None] * SO3.vee(S))
torch.testing.assert_close(path, torch.linalg.matrix_exp(times[:, None, None] * S))
for t, rotation in zip(times, path, strict=True):
    degrees = torch.rad2deg(SO3.log(rotation).norm())
    print(f"t = {t:.2f}: {degrees:4.1f}°, and the x axis is at {rotation[:, 0]}")
