"""The ways to solve a family. Each module has the solver's `Settings`, and three functions.

`train(job, surveys, share, previous)` gives the network, to a share of the tolerance, from an earlier one.
`sampler(job, survey, network, loss, deadline)` gives the function from a member to its small matrix.
`solve(job, member, network)` gives one member's modes, with no training.
"""
