"""A simulator's Jacobian: how it is taken, and why it can be believed.

- jacobians.py: the passes of autograd, and the stencil of a difference.
- response.py: runs beside one θ, and the lengths and the noise that they show.
- methods.py: `JacobianMethod`, by autograd, from an adapter, or by differences.
- checks.py: whether differences bear a derivative out.
- differentiation.py: `verify`, which chooses a method, or refuses the simulator.
"""
