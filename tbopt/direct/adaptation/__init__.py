"""From one mesh to the next, until the checks pass or nothing helps.

`refinement_loop` begins with a `scheme` on the `first_mesh`. Each `round` solves and checks one mesh. Then
`error_estimate` says where its errors arise, `refinement_rule` cuts those intervals, and `jumps` puts a
movable edge wherever a control jumps. `exhaustion` puts one wherever a compartment is used up.
"""
