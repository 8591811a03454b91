// The library again, for processors with AVX2. setup.py gives the flag.
#include "library.c" // NOLINT(bugprone-suspicious-include)
