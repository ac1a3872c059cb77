"""The model. Each of kernel, response, predict and fit imports only those before it."""
