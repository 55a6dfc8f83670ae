"""The greedy: it enriches a model where its error bound is largest, until a tolerance is met.

It sees a model only as a `Learner`, and so knows neither the equation nor the bound. The folder
is not called `greedy`, since `rb.greedy` is the function that users call.
"""
