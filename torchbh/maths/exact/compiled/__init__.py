"""The engine for dense problems on a CPU, in Numba. Each file has its twin in the tensor engine.

`driver.py` and `loading.py` are Python. All else is compiled, as plain loops: array expressions
and slice assignments would multiply the time that Numba takes over it.
"""
