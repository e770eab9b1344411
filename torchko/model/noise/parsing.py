"""The kinds of noise that the command line spells."""

KINDS = ("normal", "student", "ar1", "proportional")
