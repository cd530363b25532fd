"""From one mesh to the next, until the checks pass or nothing helps.

`refinement_loop` begins on the `first_mesh`. Each `round` solves and checks one mesh. Then `error_estimate`
says where its errors arise, `refinement_rule` cuts those intervals, and `switches` puts a movable edge
wherever a control switches. `exhaustion` puts one wherever a compartment is used up.
"""
