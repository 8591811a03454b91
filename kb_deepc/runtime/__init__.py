"""All that runs in a control step. It is written in C, in core/: start at core/step.h.

The C allocates nothing. The Python modules here build its structs, as named tuples of arrays with the same names and
fields. The headers explain each field. library.py calls the C, and kb_deepc.mpc.export copies it for other machines.
"""
