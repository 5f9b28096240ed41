"""Linear and mixed-integer programs as arrays, and HiGHS."""
