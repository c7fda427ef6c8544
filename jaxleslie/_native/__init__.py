"""One lane's traced JAX code, compiled by LLVM so that lanes lie side by side in a CPU's vector registers."""
