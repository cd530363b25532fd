"""What is tried when the refinement loop ends without passing the checks.

`feasibility` first asks whether the constraints can be met at all. `sequence` then lists the other models and
meshes. If none passes, `backoff` at least makes the best policy keep its constraints.
"""
