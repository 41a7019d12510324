"""The droop laws, the sparse factorisation, the Newton kernels and the functions that run them."""
