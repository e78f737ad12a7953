"""The kernels that a chain can hold, each beside the adapter that tunes it."""
