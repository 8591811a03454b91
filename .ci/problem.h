/* For clang-tidy: an example of the header that benchmarks/microcontroller/linear_mpc.py generates. */
#define LINEAR_NX 5
#define LINEAR_NU 1
#define LINEAR_PREVIEW 10
#define STATES 4
#define STAGES 9
#define DELAY 1
#define ANGLE 1
extern const float A[STATES][STATES], B[STATES][LINEAR_NU], KALMAN[STATES][STATES], TERMINAL[STATES][STATES];
extern const float GOAL[STATES], Q[STATES], REST[LINEAR_NU], LOWER[LINEAR_NU], UPPER[LINEAR_NU];
