# A steel pin, in SI units
length = 0.1
diameter = 0.006
conductivity = 45
air = 295
base = {{base}}
h = {{h}}
emissivity = {{emissivity}}
