# Binder builds on one processor and runs on another, which would void Numba's cache.
export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=""
# A session gets about one core, however many the host has.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Freed arrays then go back to the system, which leaves room for another lesson in 2 GB.
export MALLOC_ARENA_MAX=1 MALLOC_MMAP_THRESHOLD_=1000000
