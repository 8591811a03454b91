"""Exports a controller as C: the runtime's own files, the controller as static data, and its equations as code."""
