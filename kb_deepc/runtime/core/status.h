// The ways in which a step can end. Whatever the status, any input that it gives is finite and within its bounds.
#pragma once

typedef enum {
    OPTIMAL,          // The solver converged.
    ITERATION_LIMIT,  // It improved the plan, but ran out of iterations.
    FAILED,           // It broke down, as by overflow. The input is the next of the last plan.
    SOFTENED,         // A state constraint cannot be met. The plan violates it as little as it can.
    HELD,             // No solve was due within `control_horizon`. The input is the next of the last plan.
    REFUSED,          // An argument is not finite. Exported code predicts such a state, and stops for such a reference.
    ACTIVE_SET_LIMIT, // The plan was improved, but its QP cycled or had more active constraints than there is room for.
    STALLED,          // No step along the solver's direction lowers the cost, so the plan may not be optimal.
    IMPLAUSIBLE_STATE, // The plant cannot have reached this state. The prediction of the last plan took its place.
    FROZEN_STATE,      // A sensor is stuck. The plant is stopped, by the safe input or on the model's prediction.
    LOST_STATE,        // There is neither a plausible state nor a recent prediction. The input is the safe one.
    OUTSIDE_LIMITS     // A servo starts beyond its command's bounds, so any command would move it. None is given.
} Status;
