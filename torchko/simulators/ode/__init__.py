"""An ordinary differential equation as a simulator.

adapter.py makes a simulator of the user's equation (system.py), and routing.py chooses its route:

- traced.py is the fast one. A run of `rhs` is recorded (recording.py), translated (translation.py)
  into operations on numbers (program.py), and written as Python (generation.py). The program shows
  when it switches (switches.py).
- untraced.py calls `rhs` itself.

Both integrate (lsoda.py, explicit.py) until the tolerances suit the solution (tolerances.py).
"""

from torchko.simulators.ode.adapter import OdeSimulator, from_ode

__all__ = ["OdeSimulator", "from_ode"]
