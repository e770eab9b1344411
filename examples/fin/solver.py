"""The temperature along a pin fin that cools by convection and radiation: a stand-alone program.

It reads the deck that its argument names, and writes profile.csv.
"""

import sys

with open(sys.argv[1]) as file:
    lines = [line.partition("#")[0].split("=") for line in file]
deck = {line[0].strip(): float(line[1]) for line in lines if len(line) == 2}
STEPS, STEFAN_BOLTZMANN = 200, 5.670374e-8
step, air, base = deck["length"] / STEPS, deck["air"], deck["base"]


def bend(temperature):
    """The second difference of the temperature that carries off the heat of one step."""
    radiated = deck["emissivity"] * STEFAN_BOLTZMANN * (temperature**4 - air**4)
    loss = deck["h"] * (temperature - air) + radiated
    return step**2 * 4 * loss / (deck["conductivity"] * deck["diameter"])


def profile(tip):
    """From the insulated tip to the base, or until it is clearly too hot."""
    found = [tip, tip + bend(tip) / 2]
    while len(found) <= STEPS and found[-1] < 2 * base:
        found.append(2 * found[-1] - found[-2] + bend(found[-1]))
    return found


low, high = air, base
for _ in range(50):
    middle = (low + high) / 2
    low, high = (middle, high) if profile(middle)[-1] < base else (low, middle)

with open("profile.csv", "w") as file:
    print("position,temperature", file=file)
    for number, temperature in list(enumerate(reversed(profile(low))))[10::10]:
        print(f"{number * step:.6g},{temperature:.6g}", file=file)
