"""A primal-dual interior-point method on autograd's derivatives, for every row of a batch."""
