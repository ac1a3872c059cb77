"""Classes, counts and positive amounts, as noisy views of latent Gaussian fields.

Expectation propagation (Minka, 2001) replaces each row's likelihood by a *site*: a Gaussian
observation of the field, with a variance of its own. The tiles then hold sites where they would
hold a target and its noise, and prediction is the same kriging. A row's *cavity* is the field at
that row, as the sites of its neighbours have it.
"""
