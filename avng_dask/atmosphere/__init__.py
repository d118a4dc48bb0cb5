"""The model of the atmosphere: 6S and its tables, aerosols, gases and the sun.

Equation numbers are those of Mishra et al. (2019). docs/nomenclature.md leads from its symbols to the code.
"""
