"""What an observation says of a Gaussian field: normal, a class, a count, or an amount.

A normal observation is the field itself. For the others the field is latent, and expectation
propagation (Minka, 2001) replaces each row's likelihood by a *site*: a Gaussian observation of the
field, with a variance of its own. The tiles then hold sites where they would hold a target and its
noise, and prediction is the same kriging. A row's *cavity* is the field at that row, as the sites
of its neighbours have it.
"""
