"""The small part of MATLAB that case files are written in: matrices, arithmetic, assignments and `if`.

A script is parsed to a tree and evaluated here, with a fixed list of functions. Nothing is executed.
"""
