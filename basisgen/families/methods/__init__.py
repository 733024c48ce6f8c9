"""The ways to solve a family. Each module has the solver's `Settings`, and these functions:

train(job, surveys, share, previous)   the network, to this share of the tolerance, from an earlier one or None
sampler(job, survey, network, loss, deadline)   the function that gives a member's small matrix
solve(job, member, network)            one member's modes, with no training
"""
